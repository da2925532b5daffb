"""Ramps, the timeline and missing days."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dyadspark as ds
from tests.support import EVEN, analyze, assert_same_rows, one_quick, random_experiment, write_job

PRIMARY = ["conditional/guarded"]
PHASES = ds.Design(control="old", stratum="phase", split={"one": {"old": 3, "new": 1}, "two": {"old": 1, "new": 1}})


def codes(result):
    return {warning["code"]: warning["message"] for warning in result.diagnostics["warnings"]}


def dated(days, zone="UTC", rows=400):
    """So many rows on each of these days of March, between 300 users of whom a third are enrolled."""
    rng = np.random.default_rng(0)
    dyads = pd.DataFrame(rng.integers(0, 300, (rows * len(days), 2)), columns=["a", "b"]).assign(x=1)
    dyads["t"] = pd.to_datetime([f"2026-03-{day:02} 12:00" for day in days] * rows).tz_localize(zone)
    return dyads, pd.DataFrame({"id": range(100), "arm": ["old", "new"] * 50})


@pytest.mark.parametrize("options", one_quick([{"since": "since"}, {"exposure": "since", "unexposed": "keep"}]))
@pytest.mark.slow
def test_rows_that_came_after_the_windows_end_neither_change_nor_refuse_it(spark, options):
    dyads, units = random_experiment()
    units = units.assign(since=units["id"] % 3 * 4, phase=np.where(units["region"] == 0, "one", "two"))
    later = pd.DataFrame({"id": [0, 1, 120, 121, 122, 122], "since": 25})
    later = later.assign(
        arm=["new", "third", "third", "old", "old", "old"], phase=["three", "one", "one", None, "one", "two"]
    )
    options |= {"time": "t", "window": ds.Window(0, 20), "design": PHASES, "readouts": PRIMARY}
    grown = analyze(dyads, pd.concat([units, later]), **options)
    assert_same_rows(grown.rows, analyze(dyads, units, **options).rows)
    assert grown.diagnostics["assignments"]["not_yet_enrolled"] == 3


def test_the_strata_add_their_chi_squares_and_one_without_a_split_is_refused(spark):
    dyads, units = random_experiment()
    units["phase"] = np.where(units["id"] < 30, "one", "two")
    counts = pd.crosstab(units["phase"], units["arm"])[["old", "new"]].to_numpy()
    total = stats.chisquare(counts[0], [22.5, 7.5]).statistic + stats.chisquare(counts[1]).statistic
    assert analyze(dyads, units, design=PHASES).diagnostics["srm_pvalue"] == pytest.approx(stats.chi2.sf(total, 2))
    with pytest.raises(ds.InputError, match="no split for the stratum 'three'"):
        analyze(dyads, units.replace({"two": "three"}), design=PHASES)


@pytest.mark.slow
def test_under_daily_looks_a_thin_stratum_gives_null_rows(spark):
    dyads, units = random_experiment()
    options = {"time": "t", "window": ds.Window(0, 10), "monitor": ds.Monitor(20, "5s"), "readouts": PRIMARY}
    result = analyze(dyads, units.assign(phase=["two"] + ["one"] * 119), design=PHASES, explain=["roles"], **options)
    assert all(row["effect"] is None and "in a stratum" in row["note"] for row in result.rows)


@pytest.mark.slow
@pytest.mark.parametrize("engine, repeats", [("numpy", 400), ("spark", 50)])
def test_aa_draws_each_stratum_by_its_own_split(spark, monkeypatch, engine, repeats):
    monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 10**9 * (engine == "numpy"))
    units = pd.DataFrame({"id": range(600), "phase": ["one", "two"] * 300, "since": [0, 5] * 300})
    dyads = pd.DataFrame({"a": range(600), "b": range(600), "t": 7, "x": [10, 1] * 300})
    options = {"source": "a", "target": "b", "unit": "id", "time": "t", "since": "since", "self_loops": "include"}
    (row,) = ds.aa(
        dyads, units, design=PHASES, metrics={"x": ds.Sum("x")}, readouts=["ht/guarded"], repeats=repeats, **options
    ).rows
    assert row["false_positive_ci_lower"] < 0.05  # drawn by one split and weighted by another, all would find an effect


@pytest.mark.slow
def test_a_lift_that_fades_is_warned_of_and_held_back(spark):
    dyads, units = dated(range(1, 11), rows=4000)
    both = (dyads["a"] % 2 == 1) & (dyads["b"] % 2 == 1)
    dyads["x"] = 1 + both * 3 * 0.5 ** (dyads["t"].dt.day - 1)
    monitor = ds.Monitor("2026-03-15", ship_from="2026-03-12")
    options = {"time": "t", "window": ds.Window("2026-03-01", "2026-03-11"), "readouts": PRIMARY, "timeline": "1d"}
    options["accept"] = ["outside_rows"]
    result = analyze(dyads, units, metrics={"x": ds.Sum("x", goal="increase")}, monitor=monitor, **options)
    whole, *periods = result.rows
    assert [row["period_start"] for row in periods] == [f"2026-03-{day:02}" for day in range(1, 11)]
    assert sum(row["effect"] for row in periods) == pytest.approx(whole["effect"])
    (decision,) = result.diagnostics["decisions"]
    assert (decision["decision"], decision["metrics"]) == ("continue", {"x": "wins"})
    assert "effect_changes" in [caution["code"] for caution in decision["cautions"]]
    assert "Caution: The effect of 'new' on 'x' is lower" in str(result)


@pytest.mark.slow
def test_a_segment_with_no_pre_period_says_that_it_is_not_adjusted(spark):
    dyads, units = random_experiment()
    dyads.loc[(dyads["t"] >= 10) & (dyads.index % 3 == 0), "kind"] = "5g"
    options = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10), "readouts": PRIMARY}
    rows = analyze(dyads, units, segments=["kind"], **options).rows
    assert [row["segment"] for row in rows if not row["cuped"] and "not adjusted" in row["note"]] == ["kind=5g"]


@pytest.mark.parametrize("filter_first", one_quick([True, False]))
@pytest.mark.parametrize(
    "days, timeline, gap",
    one_quick(
        [
            ([25, 26, 27, 28, 30, 31], "2d", "no row on 2026-03-29"),  # the clocks change that night
            ([25, 26, 27, 28, 30, 31], None, "no row on 2026-03-29"),
            (range(25, 32), "1d", None),
            (range(25, 31), None, "its last row is from 2026-03-30 12:00:00"),
            (range(26, 32), None, "no row on 2026-03-25"),
        ]
    ),
)
@pytest.mark.slow
def test_a_whole_day_without_rows_is_warned_of(spark, days, timeline, gap, filter_first):
    options = {"time": "t", "window": ds.Window("2026-03-25", "2026-04-01", "Europe/Paris"), "timeline": timeline}
    result = analyze(*dated(days, "Europe/Paris", rows=100), **options, strategy=ds.Strategy(filter_first=filter_first))
    assert gap in codes(result)["incomplete_data"] if gap else "incomplete_data" not in codes(result)
    times = result.diagnostics["times"]["window"]
    assert (times["first_row"], times["last_row"]) == tuple(f"2026-03-{days[end]} 12:00:00" for end in (0, -1))


@pytest.mark.parametrize("rows, code", [(19, 0), (20, 3)])
@pytest.mark.slow
def test_missing_days_fail_a_gate_only_where_rows_are_usual(spark, tmp_path, cli, rows, code):
    dyads, units = dated([1, 2, 3], rows=rows)
    dyads.to_csv(tmp_path / "dyads.csv"), units.to_csv(tmp_path / "units.csv")
    job = write_job(
        tmp_path,
        dyads={"time": "t"},
        window={"start": "2026-03-01", "end": "2026-03-05"},
        gates={"incomplete_data": True},
    )
    assert cli("run", job)[0] == code


@pytest.mark.slow
def test_planning_stops_at_the_last_look_and_aa_expects_what_its_looks_spend(spark):
    dyads, units = random_experiment()
    options = {"source": "a", "target": "b", "unit": "id", "time": "t", "design": EVEN, "metrics": {"x": ds.Sum("x")}}
    planned = ds.power(dyads, units, window=ds.Window(0, 20), monitor=ds.Monitor(10, "5s"), **options)
    assert_same_rows(planned.rows, ds.power(dyads, units, window=ds.Window(0, 10), alpha=0.04, **options).rows)
    result = ds.aa(dyads, units, window=ds.Window(0, 10), monitor=ds.Monitor(25, "5s"), repeats=200, **options)
    assert result.rows[0]["verdict"] == "as expected"
    assert (
        "0.50% false positives are expected, as the history holds only 2 of the 5 looks" in str(result).split("\n")[0]
    )
