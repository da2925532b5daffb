"""Percentiles, spans, rival treatments and segments by either end. tests/reference has their figures in any mix."""

import json
from dataclasses import replace
from decimal import ROUND_HALF_UP, Context, Decimal

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.moments.percentiles import Histogram, codes_of
from dyadspark.spark.pairs.by_value import with_value
from tests.support import EVEN, analysis_of, analyze, planned_scan, random_experiment, small, write_job

GUARDED = {"readouts": ["conditional/guarded"]}
START, DAY = pd.Timestamp("2026-03-01"), pd.Timedelta(days=1)
AWKWARD = [0, 1, 999, 999.4, 999.5, 1000, 1235, 0.1235, 0.001, -0.09995, -12.25, 2**53, 1e-20, 7.775e30, 1e300]


def crowd(seed=0, users=2000, rows=30_000, arms=("old", "new")):
    rng = np.random.default_rng(seed)
    dyads = pd.DataFrame(rng.integers(0, users, (rows, 2)), columns=["a", "b"]).query("a != b")
    units = pd.DataFrame({"id": range(users), "arm": rng.choice(arms, users), "os": rng.choice(["ios", "web"], users)})
    return dyads.assign(x=rng.lognormal(5, 0.5, len(dyads))), units


def of_ends(dyads, units, column):
    return (units[column].to_numpy()[dyads[end]] for end in "ab")


def values_of(codes):
    return Histogram(codes, np.ones(len(codes)), len(codes)).distribution.values


@pytest.mark.parametrize(
    "values, share, expected",
    [
        ([0] * 6 + [500] * 4, 0.5, 0),
        ([0] * 6 + [500] * 4, 0.61, 500),
        ([120] * 94 + [30_000] * 6, 0.95, 30_000),
        ([100, 101], 0.5, 100.5),
        ([999, 1000], 0.5, 999.5),
        ([100, 102], 0.5, 100),
        ([-101, -100], 0.5, -100.5),
        ([1, 2], 1.2, 2),
    ],
)
def test_a_percentile_lies_between_two_values_only_if_they_are_neighbours(values, share, expected):
    codes, rows = np.unique(codes_of(np.array(values, float)), return_counts=True)
    assert Histogram(codes, rows.astype(float), len(values)).distribution.quantile(share) == pytest.approx(expected)


def test_a_value_is_rounded_as_decimals_are_on_any_engine(spark):
    rounded = [float(Context(3, ROUND_HALF_UP).plus(Decimal(repr(float(value))))) for value in AWKWARD]
    assert values_of(codes_of(np.array(AWKWARD, float))) == pytest.approx(rounded, rel=1e-15)
    dyads = pd.DataFrame({"a": range(len(AWKWARD)), "b": 99, "x": np.array(AWKWARD, float)})
    events = planned_scan(dyads, small()[1], analysis_of(metrics={"p": ds.Percentile(50, "x")}))[0].events
    found = with_value(events.of_rows(events.all_rows).selectExpr("*", "0 AS dropped"), events).orderBy("source")
    assert values_of(np.array([row["value"] for row in found.collect()])) == pytest.approx(rounded, rel=1e-15)


def test_a_percentile_is_numpys_of_the_rows_inside_each_variant_and_can_stop_a_test(spark):
    dyads, units = crowd()
    source, target = of_ends(dyads, units, "arm")
    dyads["x"] = (dyads["x"] * np.where(source != target, 1.5, 1)).clip(100, 999).round()  # slow between versions
    metrics = {"p90": ds.Percentile(90, "x", guardrail=0.1)}
    result = analyze(dyads, units, metrics=metrics, **GUARDED)
    at_launch, now = result.rows
    for arm, column in (("old", "control_mean"), ("new", "treatment_mean")):
        assert at_launch[column] == pytest.approx(
            np.percentile(dyads["x"][(source == arm) & (target == arm)], 90), abs=1
        )
    assert now["part"] == "rollout" and now["rel_effect_ci_lower"] < 0.5 < now["rel_effect_ci_upper"]
    assert result.decisions[0]["decision"] == "stop" and "percentile 90" in str(result)


@pytest.mark.slow
def test_a_percentile_with_too_few_rows_beyond_it_has_no_interval_and_no_segment_differs_by_it(spark):
    dyads, units = crowd(users=100, rows=800)
    metrics = {"median": ds.Percentile(50, "x", goal="increase"), "top": ds.Percentile(99.9, "x", goal="increase")}
    result = analyze(dyads, units, metrics=metrics, unit_segments=["os"], **GUARDED)
    assert [row["metric"] for row in result.rows if row["pvalue"] and not row["segment"]] == ["median"]
    assert "top cannot be judged: a variant has under 10 rows" in result.decisions[0]["reasons"][1]
    assert {test["metric"] for test in result.diagnostics["differences"]} == {"median"}


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"percentile": 95}, "needs its column"),
        ({"percentile": 100, "of": "x"}, "between 0 and 100"),
        ({"percentile": 95, "of": "x", "cap": 3}, "cap goes with"),
        ({"days": "*"}, "needs a time column"),
        ({"count": "*", "between": ["7d", "14d"]}, "between needs a window"),
        ({"count": "*", "between": ["14d", "7d"]}, "the shorter first"),
        ({"count": "*", "between": [7, 14]}, "not a duration"),
    ],
)
def test_check_refuses_a_metric_that_cannot_be_read(tmp_path, cli, keys, message):
    code, _, err = cli("check", write_job(tmp_path, metrics={"m": keys}, analysis=GUARDED))
    assert code == 2 and "metrics.m" in err and message in err


def joiners():
    """Half of the users join on the first day, and half on the eleventh. Three in ten come back on their ninth day."""
    units = pd.DataFrame(
        {"id": range(400), "arm": ["old", "new"] * 200, "since": START + np.repeat([0, 10], 200) * DAY}
    )
    back = units[units["id"] // 2 % 10 < 3]
    visits = pd.concat([units.assign(t=units["since"]), back.assign(t=back["since"] + 8 * DAY)])
    return visits[["id", "t"]], units


def retention(end, start=START):
    metrics = {"back": ds.Users(between=("7d", "14d"), guardrail=-0.5), "days": ds.Days()}
    names = {"user": "id", "unit": "id", "variant": "arm", "time": "t", "since": "since", "accept": ["incomplete_data"]}
    return ds.analyze(*joiners(), **names, design=EVEN, metrics=metrics, window=ds.Window(start, START + end * DAY))


def test_retention_is_among_those_who_have_had_the_time(spark):
    result = retention(end=20)
    back, days = result.rows
    assert (back["control_mean"], days["control_mean"]) == pytest.approx((0.3, 1.3))
    assert "200 of 400 users are not yet mature" in back["note"] and "per mature user" in str(result)


@pytest.mark.slow
def test_with_nobody_mature_the_row_says_when_and_a_guardrail_is_open(spark):
    result = retention(end=13)
    assert result.rows[0]["effect"] is None and "the first will be on 2026-03-15 UTC" in result.rows[0]["note"]
    assert result.decisions[0]["metrics"] == {"back": "open"} and result.decisions[0]["decision"] == "inconclusive"


@pytest.mark.slow
def test_a_span_that_began_before_the_window_withholds(spark):
    (decision,) = retention(end=30, start=START + 9 * DAY).decisions
    assert decision["withheld"] == ["span_before_window"] and "For 200 users" in decision["reasons"][0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"since": "since"}, {}, {"since": "since", "within": "7d"}])
def test_days_and_spans_are_the_zones_as_its_clocks_change(spark, options):
    """Copenhagen's go forward on 29 March, so 1 April starts an hour short of a week after 25 March."""
    units = small()[1].assign(since="2026-03-25")
    visits = pd.DataFrame({"id": [1, 2, 3, 3], "t": ["2026-03-31", "2026-04-01", "2026-04-01", "2026-04-02"]})
    metrics = {"first week": ds.Count(between=("0d", "7d"))} if "within" not in options else {"first week": ds.Count()}
    window = ds.Window("2026-03-25", "2026-04-08", "Europe/Copenhagen")
    names = {"user": "id", "unit": "id", "variant": "arm", "time": "t", "design": EVEN}
    assert (
        ds.analyze(visits, units, **names, metrics=metrics, window=window, **options).rows[0]["control_mean"] == 1 / 4
    )


@pytest.mark.slow
def test_days_begin_at_the_zones_midnight_and_a_row_with_no_time_is_counted_as_null(spark):
    times = ["2026-03-01T14:00:00Z", "2026-03-01T16:00:00Z", "2026-03-01T17:00:00Z", None]  # Tokyo's day ends at 15:00
    dyads, metrics = pd.DataFrame({"a": [1, 2, 1, 1], "b": [2, 1, 2, 2], "t": times}), {"d": ds.Days(), "n": ds.Count()}
    in_tokyo = analyze(dyads, small()[1], metrics=metrics, time="t", window=ds.Window("2026-03-01", None, "Asia/Tokyo"))
    in_utc = analyze(dyads, small()[1], metrics=metrics, time="t")
    assert [[2 * row["control_mean"] for row in each.rows] for each in (in_tokyo, in_utc)] == [[2, 3], [1, 4]]
    assert in_utc.diagnostics["null_values"] == {"d": 1, "n": 0}


@pytest.mark.slow
@pytest.mark.on_spark
@pytest.mark.parametrize("window", [None, ds.Window(START - 200 * DAY, START + 200 * DAY)])
def test_days_that_lie_far_apart_all_count(spark, window):
    dyads = pd.DataFrame({"a": 1, "b": 2, "t": pd.date_range(START - 200 * DAY, periods=800, freq="12h")})
    assert (
        analyze(dyads, small()[1], metrics={"d": ds.Days()}, time="t", window=window).rows[0]["control_mean"] == 400 / 2
    )


THREE = ds.Design(control="old", split={"old": 1, "blue": 1, "green": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    "green, leader, headline", [(2.2, "green", "Ship “green”, the leader"), (1.5, None, "cannot be told apart")]
)
def test_of_two_that_ship_the_leader_is_named_and_primary_rows_stay_as_they_were(spark, green, leader, headline):
    dyads, units = crowd(arms=("old", "blue", "green"))
    source, target = of_ends(dyads, units, "arm")
    dyads["x"] *= np.where(source == target, pd.Series(source).map({"old": 1, "blue": 1.5, "green": green}), 1)
    options = {"design": THREE, "metrics": {"x": ds.Sum("x", goal="increase")}, "correction": "holm", **GUARDED}
    plain, compared = (analyze(dyads, units, **options, compare=which) for which in ("control", "all"))
    assert [row for row in compared.rows if row["primary"]] == [pytest.approx(row) for row in plain.rows]
    assert [(each["decision"], each["leader"]) for each in compared.decisions] == [("ship", leader)] * 2
    assert headline in str(compared) and 'id="compare"' in compared.to_html()
    assert "leader" not in plain.decisions[0]


@pytest.mark.slow
def test_a_fault_on_the_receiving_side_shows_under_the_receivers_platform(spark):
    dyads, units = crowd()
    (source, target), (_, platform) = of_ends(dyads, units, "arm"), of_ends(dyads, units, "os")
    dyads["y"] = dyads["x"] * np.where((source == "new") & (target == "new") & (platform == "web"), 2, 1)
    metrics = {"even": ds.Sum("x"), "slow": ds.Percentile(50, "y", goal="decrease")}
    result = analyze(
        dyads, units, metrics=metrics, unit_segments=["os"], segments_by=["source", "target", "pair"], **GUARDED
    )
    clear = {(t["metric"], t["segment"]) for t in result.diagnostics["differences"] if t["pvalue_adjusted"] < 0.01}
    assert {metric for metric, _ in clear} == {"slow"} and {s[:4] for _, s in clear} == {"targ", "pair"}
    assert [each["code"] for each in result.decisions[0]["cautions"]] == ["segments_differ"]
    assert result.to_html().count("from&nbsp;↓") == 2
    even = [test for test in result.diagnostics["differences"] if test["metric"] == "even"]
    alike = replace(result, diagnostics=result.diagnostics | {"differences": even})
    assert "do not differ beyond noise" in alike.to_html() and "do not differ beyond noise" in str(alike)
    assert "do not differ beyond noise" not in result.to_html() + str(result)


@pytest.mark.slow
def test_segments_by_pair_keep_odd_values_apart_and_pool_all_but_ten(spark):
    dyads, units = crowd(users=340, rows=6000)
    odd = ["a>b", "a", "b>a", "<i>:1", "null", None, '"']
    units["os"] = [odd[user % 7] if user < 280 else f"rare {user % 6}" for user in range(340)]
    result = analyze(dyads, units, unit_segments=["os"], segments_by=["pair"], **GUARDED)
    whole, *parts = result.rows
    names = {row["segment"] for row in parts}
    assert {'pair.os="a>b">a', 'pair.os=a>"b>a"', 'pair.os="null">null', "pair.os=(other)>a"} < names
    assert len(names) == len(parts) <= 100 and sum(row["effect"] for row in parts) == pytest.approx(whole["effect"])
    page = result.to_html()
    assert page.count('<th scope="col">') == 10 and "<i>" not in page


ALL_KINDS = {
    "high": ds.Percentile(80, "x", guardrail=0.5),
    "early": ds.Count(between=("0s", "5s"), guardrail=0.5),
    "days": ds.Days(),
}


@pytest.mark.slow
@pytest.mark.parametrize("engine, repeats", [("numpy", 300), ("spark", 25)])
def test_an_aa_test_covers_every_new_row(spark, monkeypatch, engine, repeats):
    if engine == "spark":
        monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 100)
    dyads, units = crowd(users=600, rows=8000)
    names = {"source": "a", "target": "b", "unit": "id", "time": "t", "window": ds.Window(0, 10), **GUARDED}
    result = ds.aa(
        dyads.assign(t=dyads.index % 10),
        units,
        **names,
        design=THREE,
        metrics=ALL_KINDS,
        compare="all",
        repeats=repeats,
    )
    assert result.diagnostics["engine"] == engine and len(result.rows) == 3 * 3 + 2 * 2
    slack = 1 if engine == "numpy" else 3
    for row in result.rows:
        assert (
            row["repeats"] == repeats
            and row["false_positive_rate"] < 0.1 * slack
            # A percentile takes the wider side of its interval, so it errs high.
            and -0.2 * slack < np.log(row["se_ratio"]) < (0.3 if row["metric"] == "high" else 0.2) * slack
        ), row


@pytest.mark.slow
def test_a_plan_has_the_errors_that_the_experiment_gets(spark):
    dyads, units = crowd(arms=("old", "blue", "green"))
    dyads["t"] = dyads.index % 10
    metrics = ALL_KINDS | {"late": ds.Count(between=("5s", "20s"))}
    options = {"design": THREE, "metrics": metrics, "compare": "all", "time": "t", "window": ds.Window(0, 10)}
    plan = ds.power(dyads, units, source="a", target="b", unit="id", traffic=[1], **options).rows
    rows = {
        (r["metric"], r["control"], r["treatment"], r["part"]): r
        for r in analyze(dyads, units, **options, **GUARDED).rows
    }
    assert len(plan) == 4 * 3
    for planned in plan:
        key = planned["metric"], planned["control"], planned["treatment"]
        if key[0] == "late":
            assert planned["rel_mde"] is None and "would end before" in planned["note"]
            continue
        assert planned["rel_se"] == pytest.approx(rows[(*key, None)]["rel_effect_se"], rel=0.25)
        if now := rows.get((*key, "rollout")):
            assert planned["rel_mde_rollout"] == pytest.approx(2.8 * now["rel_effect_se"], rel=0.25)


@pytest.mark.slow
def test_clusters_are_chosen_beside_a_percentile_which_gets_no_gain(spark, tmp_path, cli):
    job = write_job(tmp_path, metrics={"p": {"percentile": 50, "of": "x"}}, analysis=GUARDED)
    total, percentile = json.loads(cli("cluster", job, "--traffic=1", "--format=json")[1])["results"]
    assert total["gain"] and percentile["gain"] is None and "percentile" in percentile["note"]


@pytest.mark.slow
def test_the_new_rows_are_stored_and_shown_again_and_a_span_is_part_of_a_definition(spark, tmp_path, cli):
    for frame, name in zip(random_experiment(arms=("old", "blue", "green")), ("dyads", "units"), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    spans = {"a": ["0s", "6s"], "b": [0, "0.1m"], "c": ["0s", "5s"]}
    metrics = {"p": {"percentile": 50, "of": "x"}} | {
        name: {"ratio": ["x", "x"], "between": span} for name, span in spans.items()
    }
    job = write_job(
        tmp_path,
        dyads={"time": "t"},
        assignments={"segments": ["region"], "segments_by": ["pair"]},
        design={"split": THREE.split},
        window={"start": 0, "end": 20},
        metrics=metrics,
        analysis=GUARDED | {"compare": "all"},
        output={"path": "out"},
    )
    printed = [cli("run", job, f"--date=2026-03-0{day}")[1] for day in (1, 2)]
    assert (
        "Between the treatments" in printed[1]
        and cli("report", job, "--html", tmp_path / "again.html")[1] == printed[1]
    )
    assert (
        "left out for" not in (page := (tmp_path / "again.html").read_text(encoding="utf-8")) and "from&nbsp;↓" in page
    )
    codes = ds.read_results(tmp_path / "out").groupby("metric")["definition"].first()
    assert codes["a"] == codes["b"] != codes["c"]
