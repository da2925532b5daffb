"""Funnels, on pairs whose stories are written out. tests/reference has them beside every other feature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from tests.support import EVEN, analysis_of, analyze, assert_same_rows, random_experiment

# A pair's rows as time, sender (0 or 1) and kind, and the last step of like, a like back, then a text that it reaches.
STORIES = [
    ("1 0 like, 2 1 like, 3 0 text", 3),
    ("1 1 like, 2 0 like, 2 1 text", 3),  # at the same time, but no like
    ("1 0 like, 1 1 like, 2 0 like, 3 0 text", 3),  # both began, so either may answer
    ("1 0 like, 2 0 text, 3 1 like", 2),
    ("1 0 like, 2 1 like, 6 0 text", 2),  # as long after as `within`
    ("1 0 like, 2 0 like, 3 1 text", 1),
    ("1 0 like, 1 1 like, 3 0 text", 1),
    ("-1 1 like, 2 0 like, 3 0 like", 1),  # the first is before the window
    ("15 0 like", 1),
    ("16 0 like, 17 1 like, 18 0 text", 0),  # its time has not run out by the window's end
    ("1 0 text, 2 1 text", 0),
]
LIKES = ["kind = 'like'", {"reply": "kind = 'like'"}]
OPTIONS = {"time": "t", "window": ds.Window(0, 20), "readouts": ["ht/guarded"]}


def told():
    """The control has every story, and the treatment all but the first."""
    rows, units = [], []
    for pair, (arm, (story, _)) in enumerate(
        [*(("old", each) for each in STORIES), *(("new", each) for each in STORIES[1:])]
    ):
        units += [(2 * pair, arm), (2 * pair + 1, arm)]
        for time, sender, kind in map(str.split, story.split(", ")):
            rows.append((2 * pair + int(sender), 2 * pair + 1 - int(sender), int(time), kind))
    return pd.DataFrame(rows, columns=["a", "b", "t", "kind"]), pd.DataFrame(units, columns=["id", "arm"])


@pytest.mark.parametrize("across", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_pair_reaches_the_step_that_its_story_tells(spark, across):
    rows, units = told()
    last = {"step": "*", "from": "texts"} if across else "kind = 'text'"
    tables = {"texts": ds.Table(rows[rows["kind"] == "text"], source="a", target="b", time="t")}
    metrics = {"talk": ds.Funnel([*LIKES, last], within="5s"), "percent": ds.Formula("100 * talk")}
    result = analyze(rows, units, metrics=metrics, tables=tables, **OPTIONS)
    for column, stories in (("control_mean", STORIES), ("treatment_mean", STORIES[1:])):
        began, back, talked = (sum(step >= k for _, step in stories) for k in (1, 2, 3))
        assert {row["metric"]: row[column] for row in result.rows} == pytest.approx(
            {
                "talk": talked / began,
                "percent": 100 * talked / began,
                "talk (step 1)": 4 * began / len(units),
                "talk (step 2)": back / began,
                "talk (step 3)": talked / back,
            }
        )
    assert "2. a reply with kind = &#39;like&#39;" in result.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("ends", [{"user": "a"}, {"source": "a", "target": "b"}])
def test_steps_in_two_tables_are_steps_in_their_union(spark, ends):
    rows, units = random_experiment(rows=3000)
    own = ends | {"time": "t", "segments": ["kind"]}
    keys = own | {
        "unit": "id",
        "design": replace(EVEN, traffic=1),
        "window": ds.Window(10, 20),
        "pre_window": ds.Window(0, 10),
    }
    tables = {"large": ds.Table(rows[rows["x"] > 3], **own), "small": ds.Table(rows[rows["x"] <= 3], **own)}
    apart = {
        "f": ds.Funnel(["*", {"step": "*", "from": "large"}, "x < 2"], within="6s", table="small", guardrail="-5%")
    }
    whole = {"f": ds.Funnel(["x <= 3", "x > 3", "x < 2"], within="6s", guardrail="-5%")}
    shared = {key: value for key, value in keys.items() if key not in own}
    for run, options in ((ds.analyze, {"variant": "arm"}), (ds.aa, {"repeats": 10}), (ds.power, {})):
        found = run(None, units, metrics=apart, tables=tables, **shared, **options)
        assert_same_rows(found.rows, run(rows, units, metrics=whole, **keys, **options).rows)


@pytest.mark.slow
def test_a_pair_with_many_rows_takes_no_join_of_them(spark):
    rows, units = told()
    busy = pd.DataFrame({"a": 0, "b": 1, "t": np.arange(200_000) % 10 + 4, "kind": "like"})
    metrics = {"talk": ds.Funnel([*LIKES, "kind = 'text'"], within="5s")}
    assert_same_rows(*(analyze(own, units, metrics=metrics, **OPTIONS).rows for own in (pd.concat([rows, busy]), rows)))


@pytest.mark.slow
def test_dates_alone_order_only_steps_that_no_row_meets_together(spark):
    rows, units = told()
    dated = rows.assign(t=(pd.Timestamp("2026-03-10") + pd.to_timedelta(rows["t"], "D")).dt.date)
    keys, metrics = {"time": "t", "readouts": ["ht/guarded"]}, {"f": ds.Funnel([LIKES[0], "kind = 'text'"])}
    assert_same_rows(*(analyze(own, units, metrics=metrics, **keys).rows for own in (dated, rows)))
    with pytest.raises(ds.InputError, match="have dates alone, and some rows meet both"):
        analyze(dated, units, metrics={"f": ds.Funnel(LIKES)}, **keys)
    tables = {"texts": ds.Table(dated, source="a", target="b", time="t")}
    timed = dated.assign(t=pd.to_datetime(dated["t"]) + pd.Timedelta(hours=9))
    with pytest.raises(ds.InputError, match="'texts' has dates alone"):
        analyze(timed, units, metrics={"f": ds.Funnel(["*", {"step": "*", "from": "texts"}])}, tables=tables, **keys)


@pytest.mark.slow
def test_a_step_that_is_a_column_of_flags_is_refused(spark):
    rows, units = told()
    with pytest.raises(ds.InputError, match="liked holds only flags"):
        analyze(
            rows.assign(liked=1 * (rows["kind"] == "like")), units, metrics={"f": ds.Funnel(["liked", "*"])}, **OPTIONS
        )


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (["*"], {}, "2 to 10 steps"),
        ([{"reply": "*"}, "*"], {}, "first step cannot be a reply"),
        (["*", {"step": "*", "reply": "*"}], {}, "one of step and reply"),
        (["*", {"step": "*", "from": "text"}], {}, "there is no table 'text'"),
        (["*", "*"], {"time": None}, "needs a time column"),
        (LIKES, {"source": None, "target": None, "user": "a"}, "has a reply, but each row of 'dyads' has one user"),
    ],
)
def test_a_funnel_that_has_no_meaning_is_refused(steps, options, message):
    with pytest.raises(ds.InputError, match=message):
        analysis_of(metrics={"f": ds.Funnel(steps)}, **{"time": "t"} | options)
