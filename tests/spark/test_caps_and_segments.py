import numpy as np
import pytest

import dyadspark as ds
from tests.support import InMemory, analyze, assert_same_rows, one_quick, random_experiment, small

READOUTS = ["conditional/guarded", "hajek/degree_mean"]


def pair_totals(dyads):
    kept = dyads[(dyads[["a", "b"]].max(axis=1) < 120) & (dyads["a"] != dyads["b"])]
    ends = kept[["a", "b"]]
    return kept.assign(a=ends.min(axis=1), b=ends.max(axis=1)).groupby(["a", "b"], as_index=False)["x"].sum()


@pytest.mark.parametrize("cap, cluster", [(4.0, None), (ds.Quantile(0.8), None), (4.0, "team")])
def test_a_cap_applies_to_the_totals_of_pairs_of_units(spark, cap, cluster):
    dyads, units = random_experiment()
    dyads["x"] *= np.arange(len(dyads)) % 10 == 0  # sparse: over all pairs, the quantile would be zero
    pairs = pair_totals(dyads)
    active = pairs["x"][pairs["x"] != 0]
    value = np.quantile(active, 0.8, method="inverted_cdf") if isinstance(cap, ds.Quantile) else cap
    design, readouts = (
        ds.Design(control="old", split={"old": 1, "new": 1}, cluster=cluster, traffic=1),
        ["hajek/linearized"],
    )
    found = analyze(dyads, units, metrics={"x": ds.Sum("x", cap=cap)}, design=design, readouts=readouts)
    assert_same_rows(
        found.rows, InMemory(readouts, design).rows_of_frames(pairs, units, pairs[["x"]].clip(upper=value))
    )
    assert found.diagnostics["caps"]["x"] == pytest.approx(
        {
            "cap": value,
            "pairs": len(active),
            "capped_pairs": sum(active > value),
            "share_capped": np.mean(active > value),
        }
    )


@pytest.mark.parametrize("lookup", ["broadcast", "shuffle"])
@pytest.mark.slow
def test_each_segment_is_the_analysis_of_its_own_rows_over_all_units(spark, lookup):
    dyads, units = random_experiment()
    dyads.loc[:100, "kind"], dyads.loc[101:200, "kind"] = None, "null"
    found = analyze(dyads, units, segments=["kind", "t < 5"], readouts=READOUTS, strategy=ds.Strategy(lookup=lookup))
    parts = {
        None: dyads,
        "kind=null": dyads[dyads["kind"].isna()],
        'kind="null"': dyads[dyads["kind"] == "null"],
    }
    parts |= {f"kind={kind}": dyads[dyads["kind"] == kind] for kind in ("cell", "wifi")}
    parts |= {"t < 5=true": dyads[dyads["t"] < 5], "t < 5=false": dyads[dyads["t"] >= 5]}
    assert {row["segment"] for row in found.rows} == set(parts)
    for name, part in parts.items():
        expected = [row | {"segment": name} for row in InMemory(READOUTS).rows_of_frames(part, units, part[["x"]])]
        assert_same_rows([row for row in found.rows if row["segment"] == name], expected)
    assert sum(found.diagnostics["rows"].values()) == len(dyads)


@pytest.mark.parametrize(
    "values, lookup", one_quick([(70, "auto"), (70, "shuffle"), (50, "broadcast"), (900, "broadcast")])
)
@pytest.mark.slow
def test_the_enrolled_rows_in_the_window_decide_which_values_are_segments(spark, values, lookup):
    dyads, units = random_experiment(rows=100 * values)  # so that each value has its ten users
    counts = (dyads[["a", "b"]].max(axis=1) < 120) & (dyads["a"] != dyads["b"]) & (dyads["t"] >= 10)
    dyads["v"] = np.where(counts, dyads.index % values, 1000 + dyads.index % 300).astype(str)
    options = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
    rows = analyze(dyads, units, segments=["v"], strategy=ds.Strategy(lookup=lookup), **options).rows
    sizes = dyads["v"][counts].value_counts()
    kept = sorted(sizes.index, key=lambda value: (-sizes[value], value))
    expected = {f"v={value}" for value in (kept if values == 50 else [*kept[:49], "(other)"])}
    assert {row["segment"] for row in rows[1:]} == expected
    assert sum(row["effect"] for row in rows[1:]) == pytest.approx(rows[0]["effect"])


@pytest.mark.slow
def test_a_segment_by_user_keeps_the_values_with_the_most_users(spark):
    dyads, units = random_experiment(users=759, rows=3000)  # 49 values have 11 users, and the rest 10
    rows = analyze(dyads, units.assign(v=units["id"] % 71), unit_segments=["v"]).rows
    assert {row["segment"] for row in rows[1:]} == {f"source.v={value}" for value in (*range(49), "(other)")}
    assert sum(row["effect"] for row in rows[1:]) == pytest.approx(rows[0]["effect"])


@pytest.mark.slow
def test_a_chargeback_is_named_and_two_bounds_limit_it(spark):
    dyads, units = small()
    dyads.loc[3, "x"] = -1000
    (warning,) = analyze(dyads, units, metrics={"x": ds.Sum("x", cap=5)}).diagnostics["warnings"]
    assert "cap=[-5, 5]" in warning["message"]
    found = analyze(dyads, units, metrics={"x": ds.Sum("x", cap=[-5, 5])})
    assert (found.rows[0]["treatment_mean"], found.diagnostics["caps"]["x"]["capped_pairs"]) == (
        4 * (-5 + 5 + 3) / 8,
        3,
    )
