"""The code by which a report tells whether stored runs mean the same."""

from datetime import date, timedelta

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.job.load import load_job
from tests.support import analyze, small, write_job

METRICS = {"x": {"sum": "x", "cap": 6}, "talks": {"pairs": "*"}, "r": {"ratio": ["x", "talks"]}}
TIMED = {
    "dyads": {"time": "t"},
    "assignments": {"time": "seen", "within": "72h"},
    "window": {"start": "2026-03-01", "end": "2026-03-08"},
    "monitor": {"until": "2026-03-08"},
    "analysis": {"readouts": ["ht/linearized"]},
}
SPELLED_OUT = [
    "dyads.self_loops=drop",
    "assignments.unexposed=drop",
    "assignments.within=3d",
    "window.start=2026-03-01 00:00",
    "metrics.x.cap=6.0",
    "metrics.talks.at_least=1",
    "metrics.talks.both_ways=no",
]
# What release 0baf825 gave for the metric r.
RELEASED = {"plain": "729bceda9597", "spelled out": "482f50d8e1a4", "python": "c36b44bda89a"}


@pytest.fixture
def frames():
    dyads, units = small()
    return dyads.assign(t="2026-03-02"), units.assign(seen="2026-03-01")


@pytest.fixture
def job(tmp_path, frames):
    for name, frame in zip(("dyads.csv", "units.csv"), frames, strict=True):
        frame.to_csv(tmp_path / name, index=False)
    return write_job(tmp_path, metrics=METRICS, **TIMED)


def test_a_default_that_is_written_out_changes_no_code(job):
    plain, spelled_out = (load_job(job, None, flags).definitions["r"] for flags in ([], SPELLED_OUT))
    assert (plain.code, plain.earlier) == (RELEASED["plain"], RELEASED["plain"])
    assert (spelled_out.code, spelled_out.earlier) == (RELEASED["plain"], RELEASED["spelled out"])


@pytest.mark.slow
def test_python_gives_the_job_files_code_and_still_charts_what_the_last_release_gave(spark, frames):
    result = analyze(
        *frames,
        metrics={"x": ds.Sum("x", cap=6.0), "talks": ds.Pairs(), "r": ds.Ratio("x", "talks")},
        readouts=["ht/linearized"],
        time="t",
        exposure="seen",
        within=timedelta(days=3),
        window=ds.Window(date(2026, 3, 1), "2026-03-08"),
        monitor=ds.Monitor("2026-03-08"),
    )
    ratio = result.to_pandas().query("metric == 'r'")
    assert list(ratio["definition"]) == [RELEASED["plain"]]
    for code, is_charted in ((RELEASED["python"], True), ("another", False)):
        page = result.to_html(history=pd.concat([ratio.assign(look=1, definition=code)]))
        assert ("The effect over time: r" in page, "left out for r" in page) == (is_charted, not is_charted)


def test_a_name_may_have_the_date_in_it(tmp_path):
    job = write_job(tmp_path, experiment="${date}", metrics={"n ${experiment}": {"count": "*"}})
    first, second = (load_job(job, day).definitions for day in ("2026-03-01", "2026-03-02"))
    assert first["n 2026-03-01"] == second["n 2026-03-02"] != first["x"]
