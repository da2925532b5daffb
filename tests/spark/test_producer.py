"""The Spark plan against the NumPy producer, which enumeration vouches for, and against SciPy."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dyadspark as ds
from tests.support import COMPARATORS, OURS, PAPERS, InMemory, analyze, assert_same_rows, one_quick, random_experiment

METRICS = {"x": ds.Sum("x"), "n": ds.Count(), "r": ds.Ratio("x", "n")}
WINDOWS = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
SPLIT = {"control": "old", "split": {"old": 3, "new": 2}}
PLANNED = OURS[3:]
DESIGNS = {
    "bernoulli": (ds.Design(**SPLIT), OURS + PAPERS + COMPARATORS, {}),
    "three arms in strata, with self-loops and CUPED": (
        ds.Design(control="old", split={"old": 2, "new": 1, "other": 1}, stratum="region"),
        OURS + PAPERS + COMPARATORS,
        {"self_loops": "include", **WINDOWS},
    ),
    "complete": (ds.Design(control="old", split={"old": 1, "new": 1}, kind="complete"), OURS + PAPERS, {}),
    "own chances": (ds.Design(control="old", probability="chance"), PLANNED + PAPERS + COMPARATORS, WINDOWS),
    "clusters in strata": (
        ds.Design(control="old", probability="regional_chance", stratum="region", cluster="team", traffic=1),
        [*OURS, "hajek/plugin"],
        {"strategy": ds.Strategy(lookup="shuffle")},
    ),
    "clusters with self-loops": (ds.Design(**SPLIT, cluster="team", traffic=1), OURS, {"self_loops": "include"}),
    "no mixed pairs": (ds.Design(**SPLIT), PAPERS + ["conditional/bound"], {"self_loops": "include"}),
}


@pytest.mark.parametrize("name", one_quick(DESIGNS))
def test_spark_and_numpy_agree(spark, name):
    design, readouts, options = DESIGNS[name]
    dyads, units = random_experiment(arms=tuple(design.split or ("old", "new")))
    values = np.column_stack([dyads["x"], np.ones(len(dyads))])
    if "window" in options:
        later = (dyads["t"] >= 10).to_numpy()[:, None]
        values = np.column_stack([values * later, values * ~later])
    found = analyze(dyads, units, design=design, readouts=readouts, metrics=METRICS, **options)
    assert_same_rows(found.rows, InMemory(readouts, design, METRICS, **options).rows_of_frames(dyads, units, values))
    assert sum(found.diagnostics["rows"].values()) == len(dyads)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000), partitions=st.integers(1, 5), rename=st.sampled_from([-7, 2**40]))
@pytest.mark.slow
def test_order_partitioning_splitting_direction_and_renaming_change_nothing(spark, seed, partitions, rename):
    from tests.support import to_spark

    dyads, units = random_experiment(seed)
    readouts, rng = ["conditional/guarded", "hajek/degree_max"], np.random.default_rng(seed)
    expected = InMemory(readouts).rows_of_frames(dyads, units, dyads[["x"]])
    share = rng.random(len(dyads))
    turned = dyads.assign(x=dyads["x"] * (1 - share), a=dyads["b"], b=dyads["a"])
    changed = pd.concat([dyads.assign(x=dyads["x"] * share), turned]).sample(frac=1, random_state=seed)
    changed[["a", "b"]] *= rename
    frames = to_spark(changed, units.assign(id=units["id"] * rename))
    assert_same_rows(analyze(*(frame.repartition(partitions) for frame in frames), readouts=readouts).rows, expected)


def loops(values, arms):
    ids = np.arange(len(values))
    return pd.DataFrame({"a": ids, "b": ids, "x": values}), pd.DataFrame({"id": ids, "arm": arms})


@pytest.mark.parametrize("level", [0, 1e9])
@pytest.mark.slow
def test_self_loops_alone_give_welchs_statistic_at_any_level(spark, level):
    rng = np.random.default_rng(0)
    treated, noise = rng.random(400) < 0.3, rng.normal(0, 1, 400)
    noise[treated] = 2 * noise[treated] + 0.5
    frames = loops(level + noise, np.where(treated, "new", "old"))
    (row,) = analyze(*frames, self_loops="include", readouts=["conditional/linearized"]).rows
    welch = stats.ttest_ind(noise[treated], noise[~treated], equal_var=False).statistic
    assert row["effect"] / row["effect_se"] == pytest.approx(welch, rel=1e-4 if level else 1e-10)


def test_hajek_keeps_its_standard_error_around_1e9_with_uneven_weights(spark):
    rng = np.random.default_rng(0)
    noise, chance = rng.normal(0, 1, 400), rng.uniform(0.2, 0.8, 400)
    treated = rng.random(400) < chance
    dyads, units = loops(1e9 + noise, np.where(treated, "new", "old"))
    design = ds.Design(control="old", probability="p")
    (row,) = analyze(
        dyads, units.assign(p=chance), design=design, self_loops="include", readouts=["hajek/linearized"]
    ).rows
    weights = (treated / chance, ~treated / (1 - chance))
    variance = sum(np.sum((w * (noise - np.average(noise, weights=w))) ** 2) / w.sum() ** 2 for w in weights)
    assert row["effect_se"] == pytest.approx(variance**0.5, rel=1e-5)


@pytest.mark.parametrize("graph, warns", [(nx.star_graph(999), True), (nx.random_regular_graph(6, 1000, 1), False)])
@pytest.mark.slow
def test_a_star_is_warned_of_and_a_regular_graph_is_not(spark, graph, warns):
    dyads = pd.DataFrame(list(graph.edges), columns=["a", "b"]).assign(x=1)
    found = analyze(dyads, pd.DataFrame({"id": range(1000), "arm": ["old", "new"] * 500})).diagnostics
    assert [warning["code"] for warning in found["warnings"]] == ["heavy_pairs"] * warns


def test_the_diagnostics_count_what_pandas_counts(spark):
    dyads, units = random_experiment()
    dyads = dyads.astype({"b": "Int64"})
    dyads.loc[:4, "b"], dyads.loc[10:16, "x"] = None, np.nan
    arm_a, arm_b = (dyads[end].map(units.set_index("id")["arm"]) for end in "ab")
    went = arm_a.mask(arm_a != arm_b, "mixed").mask((dyads["a"] == dyads["b"]).fillna(False), "self_loop")
    went = went.mask(arm_a.isna() | arm_b.isna(), "unassigned").mask(dyads["b"].isna(), "null_id")
    result = analyze(dyads, units, design=ds.Design(**SPLIT), readouts=["hajek/degree=7"])
    found, counts = result.diagnostics, units["arm"].value_counts()
    assert found["rows"] == {**went.value_counts(), "null_time": 0}
    assert (found["units"], found["null_values"]) == (dict(counts), {"x": 7})
    assert found["srm_pvalue"] == pytest.approx(stats.chisquare([counts["old"], counts["new"]], [72, 48]).pvalue)
    graph = nx.Graph(dyads[went == "new"][["a", "b"]].to_numpy(int).tolist())
    degrees = np.array([degree for _, degree in graph.degree])
    assert found["degrees"]["new"]["d1"] == pytest.approx(degrees.sum() / 0.4**2 / 120)
    assert found["degrees"]["new"]["d_inf"] == pytest.approx(degrees.max() / 0.4**2)
    assert found["partners"]["new"] == [
        counts["new"] - len(degrees),
        *np.bincount(np.log2(degrees).astype(int)),
    ]
    (line,) = found["sensitivity"]
    assert line["variance_at_zero"] + 7 * line["variance_per_delta"] == pytest.approx(result.rows[0]["effect_se"] ** 2)
