"""Roles, what lies beyond the pair, pair metrics and segments by user: alone, together, and on each lookup."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dyadspark as ds
from tests.support import EVEN, InMemory, analyze, assert_same_rows, one_quick, random_experiment, small

WINDOWS = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
PRIMARY, THREE = ["conditional/guarded"], {"control": "old", "split": {"old": 2, "new": 1, "other": 1}}
BOTH = ["roles", "beyond_pair"]


def by_period(dyads, values):
    return np.column_stack([values * (dyads["t"] >= 10), values * (dyads["t"] < 10)])


@pytest.mark.parametrize(
    "design, explain, strategy",
    one_quick(
        [
            (EVEN, BOTH, ds.Strategy()),
            (ds.Design(**THREE), BOTH, ds.Strategy(lookup="shuffle", filter_first=True)),
            (ds.Design(**THREE, stratum="region"), ["roles"], ds.Strategy(lookup="broadcast")),
        ]
    ),
)
def test_spark_and_numpy_agree_on_capped_pairs_beside_segments(spark, design, explain, strategy):
    dyads, units = random_experiment(arms=tuple(design.split))
    dyads["x"] = dyads["x"].abs()
    options = {"design": design, "explain": explain, "readouts": PRIMARY, "strategy": strategy, **WINDOWS}
    found = analyze(dyads, units, metrics={"x": ds.Sum("x", cap=5)}, segments=["kind"], **options).rows
    total = dyads.groupby([dyads[["a", "b"]].min(axis=1), dyads[["a", "b"]].max(axis=1), dyads["t"] < 10])[
        "x"
    ].transform("sum")
    capped = by_period(dyads, dyads["x"] * np.minimum(1, 5 / total))
    expected = InMemory(PRIMARY, design, cuped=True, explain=explain).rows_of_frames(dyads, units, capped)
    assert_same_rows([row for row in found if row["segment"] is None], expected)
    assert not any(row["part"] for row in found if row["segment"])


@pytest.mark.parametrize("strategy", one_quick([ds.Strategy(), ds.Strategy(lookup="shuffle", filter_first=True)]))
@pytest.mark.slow
def test_a_pair_metric_is_worked_out_anew_in_each_segment_and_period(spark, strategy):
    dyads, units = random_experiment(users=30, rows=2000)
    metrics = {
        "talks": ds.Pairs("x > 0", at_least=2, both_ways=True),
        "active": ds.Pairs(),
        "rate": ds.Ratio("talks", "active"),
    }
    found = analyze(
        dyads, units, metrics=metrics, segments=["kind"], readouts=PRIMARY, strategy=strategy, **WINDOWS
    ).rows
    for name, part in ((None, dyads), ("kind=wifi", dyads[dyads["kind"] == "wifi"])):
        ends = part[["a", "b"]]
        part = part.assign(
            a=ends.min(axis=1),
            b=ends.max(axis=1),
            t=part["t"] // 10 * 10,
            up=(part["x"] > 0) & (part["a"] < part["b"]),
            down=(part["x"] > 0) & (part["a"] > part["b"]),
        )
        pairs = part.groupby(["a", "b", "t"], as_index=False)[["up", "down"]].sum()
        talks, active = by_period(pairs, pairs[["up", "down"]].min(axis=1) >= 2), by_period(pairs, 1)
        values = np.column_stack([talks[:, 0], active[:, 0], talks[:, 1], active[:, 1]])
        expected = InMemory(PRIMARY, metrics=metrics, cuped=True).rows_of_frames(pairs, units, values)
        assert_same_rows([row | {"segment": None} for row in found if row["segment"] == name], expected)


@pytest.mark.slow
def test_pair_metrics_take_aa_and_power(spark):
    dyads, units = random_experiment()
    ends = dyads[["a", "b"]]
    once = pd.DataFrame({"a": ends.min(axis=1), "b": ends.max(axis=1)}).drop_duplicates()
    names = {"source": "a", "target": "b", "unit": "id", "design": EVEN}
    for function, options in ((ds.power, {}), (ds.aa, {"repeats": 20})):
        found = function(dyads, units, metrics={"m": ds.Pairs()}, **names, **options)
        assert_same_rows(found.rows, function(once, units, metrics={"m": ds.Count()}, **names, **options).rows)


@pytest.mark.parametrize("lookup, cluster", one_quick([("broadcast", None), ("shuffle", "team")]))
def test_a_segment_by_user_takes_each_row_by_its_source(spark, lookup, cluster):
    dyads, units = random_experiment()
    units["os"] = np.where(
        units["id"] % 5 == 0, None, np.where((units["arm"] == "new") | (units["id"] < 6), "ios", "web")
    )
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster=cluster, traffic=1)
    options = {"design": design, "readouts": PRIMARY, "strategy": ds.Strategy(lookup=lookup), "segments": ["kind"]}
    result = analyze(dyads, units, unit_segments=["os"], **options)
    for value in ("ios", "web", "null"):
        part = dyads[dyads["a"].map(units.set_index("id")["os"].fillna("null")) == value]
        found = [row | {"segment": None} for row in result.rows if row["segment"] == f"source.os={value}"]
        assert_same_rows(found, InMemory(PRIMARY, design).rows_of_frames(part, units, part[["x"]]))
    nodes = units[units["os"] == "ios"].drop_duplicates(cluster or "id")
    tests = {test["segment"]: test["pvalue"] for test in result.diagnostics["segment_srm"]}
    assert tests["source.os=ios"] == pytest.approx(stats.chisquare(nodes["arm"].value_counts()).pvalue)
    assert "segment_srm" in [warning["code"] for warning in result.diagnostics["warnings"]]


@pytest.mark.slow
def test_with_exposure_times_a_unit_has_its_first_value_and_every_feature_still_adds_up(spark):
    dyads, units = random_experiment(rows=1500)
    dyads["n"] = dyads.index
    log = pd.concat(
        [
            units.assign(seen=15, os="later"),
            units.assign(seen=10 + units["id"] % 4, os=np.where(units["id"] < 40, "a", "b")),
        ]
    )
    options = {"exposure": "seen", "unit_segments": ["os"], "explain": BOTH, "readouts": PRIMARY, "event_id": "n"}
    result = analyze(pd.concat([dyads, dyads[:50]]), log, **options, **WINDOWS, monitor=ds.Monitor(30, "5s"))
    rows = result.to_pandas()
    assert set(rows["segment"].dropna()) == {"source.os=a", "source.os=b"}
    assert rows[rows["part"].isin(["sender", "receiver", "both"])]["effect"].sum() == pytest.approx(rows["effect"][0])
    assert_same_rows(
        result.rows, analyze(dyads, log[log["seen"] < 15], **options, **WINDOWS, monitor=ds.Monitor(30, "5s")).rows
    )


@pytest.mark.slow
def test_a_hub_with_a_million_partners(spark):
    n = 10**6
    dyads = spark.range(1, n + 1).selectExpr("0L AS a", "id AS b", "explode(array(5, 15)) AS t")
    dyads = dyads.selectExpr("*", "if(t < 10, 1, 1 + b % 3 + 2 * (b % 2)) AS x")
    units = spark.range(n + 1).selectExpr("id", "if(id % 2 = 0 OR id % 3 = 0, 'old', 'new') AS arm")
    row, size = analyze(dyads, units, explain=["beyond_pair"], **WINDOWS).rows
    ids = np.arange(1, n + 1)
    x, in_control = 1.0 + ids % 3 + 2 * (ids % 2), (ids % 2 == 0) | (ids % 3 == 0)
    # The hub is in the control, where a pair weighs 4. A partner's R² cancels its pair's square: the hub's is left.
    assert (row["control_mean"], row["effect_se"]) == pytest.approx([4 * x[in_control].sum() / (n + 1)] * 2)
    # The hub's residuals add up to zero, so a partner's b is minus its own residual. The hub's b is zero.
    b = np.append(np.where(in_control, x[in_control].mean(), x[~in_control].mean()) - x, 0)
    variance = b.var(ddof=1) * (1 / (in_control.sum() + 1) + 1 / (~in_control).sum())
    assert size["effect_se"] == pytest.approx(variance**0.5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"segments": ["arm"]}, "'arm' is a column of the assignments. Name it under unit_segments"),
        ({"unit_segments": ["x"]}, "'x' is a column of the dyads"),
        ({"metrics": {"m": ds.Count("distinct b")}}, "use a pair metric"),
        ({"explain": ["roles"]}, "Put conditional/guarded first"),
        ({"explain": ["beyond_pair"]}, "needs a pre_window"),
        ({"explain": BOTH, "self_loops": "include"}, "no formula for kept self-loops"),
        ({"explain": BOTH, "design": ds.Design(**THREE, cluster="id")}, "no formula for clusters"),
        ({"explain": ["roles"], "design": ds.Design(control="old", probability="0.5")}, "no formula for a probability"),
        ({"explain": ["beyond_pair"], "design": ds.Design(control="old", probability="0.5")}, "for a probability"),
        ({"explain": ["roles"], "metrics": {"m": ds.Pairs()}, "readouts": PRIMARY}, "has no direction"),
    ],
)
def test_what_has_no_answer_is_refused_with_the_reason(spark, options, message):
    with pytest.raises(ds.InputError, match=message):
        analyze(*small(), **options)


def test_a_unit_with_two_values_is_refused(spark):
    dyads, units = random_experiment()
    with pytest.raises(ds.InputError, match=r"user 0 has two values of a segment \('a', 'b'\)"):
        analyze(dyads, pd.concat([units.assign(os="a"), units[:1].assign(os="b")]), unit_segments=["os"])
