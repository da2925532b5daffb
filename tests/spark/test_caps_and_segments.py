import numpy as np
import pytest

import dyadspark as ds
from tests.support import InMemory, analyze, assert_same_rows, random_experiment, small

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
        ds.Design(control="old", split={"old": 1, "new": 1}, cluster=cluster),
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


@pytest.mark.parametrize("lookup", ["packed", "shuffle"])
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


def test_too_many_segments_are_refused_before_the_scan(spark):
    endless = spark.range(0, 10**13, 1, 2).selectExpr("id % 8 AS a", "id % 7 AS b", "1 AS x", "id AS session")
    with pytest.raises(ds.InputError, match="'session' has more than 50 values"):
        analyze(endless, small()[1], segments=["session"])


def test_segments_that_the_first_rows_do_not_show_are_refused_too(spark, monkeypatch):
    monkeypatch.setattr("dyadspark.inputs.standard.SAMPLED_ROWS", 5)
    with pytest.raises(ds.InputError, match="'x' has more than 50 values"):
        analyze(*random_experiment(), segments=["x"])
