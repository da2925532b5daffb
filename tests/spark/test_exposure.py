"""Users who enter over time, against the rule applied in pandas."""

import json

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.engines.failures import data_faults
from dyadspark.inputs.fields import resolve
from dyadspark.inputs.times import Clock
from tests.inputs.test_fields import LOCAL, TIMES
from tests.support import (
    EVEN,
    InMemory,
    analyze,
    assert_same_rows,
    one_quick,
    random_experiment,
    small,
    to_spark,
    write_job,
)

WINDOWS = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
SPLIT = {"control": "old", "split": {"old": 1, "new": 1}}
CASES = {
    "drop": ("drop", EVEN, ds.Strategy()),
    "keep, filtered first": ("keep", EVEN, ds.Strategy(lookup="broadcast", filter_first=True)),
    "clusters": (
        "drop",
        ds.Design(**SPLIT, cluster="team", traffic=1),
        ds.Strategy(lookup="shuffle", filter_first=True),
    ),
    "strata": ("drop", ds.Design(**SPLIT, stratum="region", kind="complete"), ds.Strategy(lookup="shuffle")),
    "own chances": ("keep", ds.Design(control="old", probability="chance"), ds.Strategy()),
}


def entering():
    dyads, units = random_experiment(rows=1500)
    seen = np.random.default_rng(1).integers(10, 26, len(units)).astype(float)
    return dyads, units.assign(seen=np.where(units["id"] % 9 == 0, np.nan, seen))


@pytest.mark.parametrize("case", one_quick(CASES))
def test_a_row_counts_from_the_first_of_its_two_exposures(spark, case):
    unexposed, design, strategy = CASES[case]
    dyads, units = entering()
    again = units.assign(seen=units["seen"] + 1)[units["seen"] < 15]
    moved_later = units.assign(seen=30, arm=units["arm"].map({"old": "new", "new": "old"}))[~(units["seen"] >= 20)]
    log, readouts = pd.concat([moved_later, again, units]), ["hajek/guarded"]
    found = analyze(
        dyads, log, exposure="seen", unexposed=unexposed, design=design, strategy=strategy, readouts=readouts, **WINDOWS
    )

    exposed = units["seen"] < 20
    enrolled = units[exposed | (unexposed == "keep")]
    since = enrolled.set_index("id")["seen"].where(lambda seen: seen < 20, np.inf)
    early = dyads["t"].between(10, 19) & (dyads["t"] < np.minimum(dyads["a"].map(since), dyads["b"].map(since)))
    kept = dyads[~early]
    values = np.column_stack([kept["x"] * (kept["t"] >= 10), kept["x"] * (kept["t"] < 10)])
    assert_same_rows(found.rows, InMemory(readouts, design, cuped=True).rows_of_frames(kept, enrolled, values))
    assert found.diagnostics["rows"]["before_exposure"] == (early & (dyads["a"] != dyads["b"])).sum() > 0
    assert sum(found.diagnostics["rows"].values()) == len(dyads)
    counts = found.diagnostics["assignments"]
    assert (counts["unexposed_units"], counts["unexposed_left_out"]) == ((~exposed).sum(), len(units) - len(enrolled))


@pytest.mark.parametrize("kind", TIMES)
def test_every_form_of_time_comes_to_one_scale(spark, kind):
    (frame,) = to_spark(pd.DataFrame({"t": TIMES[kind]}))
    unit = "ms" if kind == "ms" else "s"
    with data_faults():
        micros = Clock("Europe/Paris", unit, is_modern=True).micros(resolve(frame, "t", "time"))
        found = [row[0] / 10**6 for row in frame.select(micros).collect()]
    is_day = "date" in kind or kind in ("compact text", "month names")
    step = "D" if is_day else "min" if kind.startswith(("dots", "minutes")) else "s"
    expected = LOCAL.dt.floor(step).map(pd.Timestamp.timestamp)
    assert found == list(expected + 0.5 * (kind == "float epoch"))


@pytest.mark.parametrize(
    "seen, message",
    [(1_800_000_000, "none of the 8 users was exposed before"), (1_772_400_000_000, "not a time in the time_unit 's'")],
)
def test_exposures_that_cannot_be_right_are_refused(spark, seen, message):
    dyads, units = small()
    with pytest.raises(ds.InputError, match=message):
        analyze(
            dyads.assign(t=1_772_400_000),
            units.assign(seen=seen),
            time="t",
            exposure="seen",
            window=ds.Window("2026-03-01", "2026-03-08"),
        )


@pytest.mark.parametrize(
    "times, seen",
    [
        ([20_000_050] + [20_000_150] * 6, 20_000_101),  # seconds from a start of their own
        (["2026-02-28 10:00"] + ["2026-03-01 10:00"] * 6, 20260301),
    ],
)
def test_with_no_window_a_number_is_a_date_only_among_dates(spark, times, seen):
    dyads, units = small()
    found = analyze(dyads.assign(t=times), units.assign(seen=seen), time="t", exposure="seen")
    assert (found.diagnostics["rows"]["before_exposure"], found.rows[0]["control_mean"]) == (1, 4 * 4.5 / 8)


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_a_wall_clock_keeps_its_microseconds(spark, zone):
    times = pd.Series(pd.date_range("2026-03-01", periods=500, freq="7001003us"))
    (frame,) = to_spark(pd.DataFrame({"t": times}))
    micros = frame.select(Clock(zone, "s", is_modern=True).micros(resolve(frame, "t", "time"))).collect()
    assert sorted(row[0] for row in micros) == [at.value // 1000 for at in times.dt.tz_localize(zone)]


@pytest.mark.slow
def test_a_backfill_from_a_grown_log_equals_the_runs_made_on_the_day(spark):
    dyads, units = entering()
    dyads, units = dyads.assign(t=dyads["t"] * 86_400 + 5), units.assign(seen=(units["seen"] - 8) * 86_400)
    log = pd.concat([units, units[::7].assign(seen=units["seen"] + 3 * 86_400, arm="new")])
    for day in range(7, 21):
        end = day * 86_400
        options = {
            "time": "t",
            "exposure": "seen",
            "window": ds.Window(6 * 86_400, end),
            "monitor": ds.Monitor(20 * 86_400),
        }
        on_the_day = analyze(dyads[dyads["t"] < end], log[log["seen"] < end], **options)
        assert_same_rows(analyze(dyads, log, **options).rows, on_the_day.rows)
        assert (on_the_day.rows[0]["look"], on_the_day.rows[0]["looks"]) == (day - 6, 14)


@pytest.mark.slow
def test_an_imbalance_before_the_experiment_is_a_warning_a_gate_and_an_invalid_decision(spark, tmp_path, cli):
    dyads, units = random_experiment(users=600, rows=6000)
    dyads["x"] = 1 + 3 * (dyads["a"].map(units.set_index("id")["arm"]) == "new")
    dyads.to_csv(tmp_path / "dyads.csv", index=False), units.to_csv(tmp_path / "units.csv", index=False)
    periods = {"dyads": {"time": "t"}, "window": {"start": 10, "end": 20}, "pre_window": {"start": 0, "end": 10}}
    sections = {"metrics": {"x": {"sum": "x", "goal": "increase"}}, "analysis": {"readouts": ["conditional/guarded"]}}
    job = write_job(tmp_path, **periods, **sections, gates={"pre_period_imbalance": True}, output={"path": "out"})
    code, out, _ = cli("run", job)
    (found,) = ds.read_diagnostics(tmp_path / "out")["diagnostics"]
    before = dyads[dyads["t"] < 10]
    (expected,) = InMemory(["conditional/guarded"]).rows_of_frames(before, units, before[["x"]])
    assert found["pre_period"][0]["pvalue"] == pytest.approx(expected["pvalue"])
    assert "pre_period_imbalance" in [warning["code"] for warning in found["warnings"]]
    assert (code, found["decisions"][0]["decision"]) == (3, "invalid") and "Decision: Invalid" in out


@pytest.mark.slow
@pytest.mark.parametrize("engine, repeats", [("numpy", 400), ("spark", 25)])
def test_aa_counts_a_find_at_any_look(spark, monkeypatch, engine, repeats):
    monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 10**9 * (engine == "numpy"))
    dyads, units = entering()
    options = {"source": "a", "target": "b", "unit": "id", "design": EVEN, "metrics": {"x": ds.Sum("x")}, "time": "t"}
    options |= {"exposure": "seen", "readouts": ["conditional/guarded"], "alpha": 0.3, "repeats": repeats}
    (last,) = ds.aa(dyads, units, **options, window=ds.Window(5, 20)).rows
    result = ds.aa(
        dyads, units, **options, window=ds.Window(5, 20), monitor=ds.Monitor(20, "3s")
    )  # nobody at the first
    (row,) = result.rows
    assert row["false_positive_ci_lower"] < 0.3 and row["se_ratio"] == pytest.approx(last["se_ratio"])
    assert row["unplanned_false_positive_rate"] > max(last["false_positive_rate"], row["false_positive_rate"])
    assert "with no plan" in str(result)


@pytest.mark.slow
def test_power_uses_the_last_looks_level(spark, tmp_path, cli):
    sections = {"dyads": {"time": "1"}, "window": {"start": 0, "end": 5}}
    job = write_job(tmp_path, **sections, monitor={"until": 14 * 86_400})
    planned, plain = (
        json.loads(cli("power", job, "--format", "json", *flags)[1])["results"]
        for flags in ([], ["--set", "monitor=", "--set", "analysis.alpha=0.04"])
    )
    assert_same_rows(planned, plain)
