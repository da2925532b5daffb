import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import dyadspark as ds
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import fixed_boundaries
from dyadspark.planning.collect import collect_network, collect_nodes
from dyadspark.spark import draws
from tests.support import (
    EVEN,
    analysis_of,
    assert_same_rows,
    planned_scan,
    random_experiment,
    small,
)

NAMES = {"source": "a", "target": "b", "unit": "id", "metrics": {"x": ds.Sum("x")}}


@pytest.mark.parametrize(
    "design",
    [
        ds.Design(control="a", split={"a": 2, "b": 1, "c": 1}, kind="complete", stratum="region"),
        ds.Design(control="a", probability="chance", cluster="team"),
    ],
    ids=["complete", "clusters"],
)
@pytest.mark.slow
@pytest.mark.on_spark
def test_draws_in_spark_equal_the_same_draws_in_numpy(spark, design):
    analysis = analysis_of(design=design, **NAMES)
    scan, inference = planned_scan(*random_experiment(), analysis)
    enrolled, request, plan = scan.enrolled, scan.request, scan.plan
    with scan.pairs() as pairs:
        pass
    boundaries = fixed_boundaries(enrolled.node_counts.expected) if design.kind == "complete" else None
    ids, nodes = collect_nodes(enrolled)
    network = collect_network(pairs, ids, analysis.layout)
    for draw, moments in enumerate(draws.Draws(enrolled, boundaries, 3, seed=5).moments(pairs, request, plan)):
        hashed = enrolled.nodes.orderBy("node").selectExpr(f"xxhash64(5L, {draw}, node)").collect()
        uniform = np.array([row[0] % 2**64 / 2**64 for row in hashed])
        if design.kind == "complete":
            rank = pd.Series(uniform).groupby(nodes.stratum).rank().to_numpy() - 0.5
            uniform = (rank - 1e-9) / np.bincount(nodes.stratum)[nodes.stratum]
        arm_of = (uniform >= np.cumsum(nodes.chances, axis=0)[:-1]).sum(axis=0)
        assert_same_rows(inference.rows(moments), inference.rows(moments_in_memory(network, nodes, arm_of, request)))


@pytest.mark.parametrize("engine, repeats", [("numpy", 1000), ("spark", 75)])
@pytest.mark.slow
def test_welchs_test_on_normal_data_has_its_nominal_rate(spark, monkeypatch, engine, repeats):
    if engine == "spark":
        monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 100)
    frame = pd.DataFrame(
        {"id": range(500), "a": range(500), "b": range(500), "x": np.random.default_rng(0).normal(size=500)}
    )
    result = ds.aa(
        frame,
        frame,
        **NAMES,
        design=EVEN,
        self_loops="include",
        readouts=["conditional/linearized"],
        alpha=0.2,
        repeats=repeats,
    )
    (row,) = result.rows
    assert (result.diagnostics["engine"], row["repeats"]) == (engine, repeats)
    assert row["false_positive_rate"] == pytest.approx(0.2, abs=3 * (0.2 * 0.8 / repeats) ** 0.5)
    assert row["se_ratio"] == pytest.approx(1, abs=3 / (2 * repeats) ** 0.5)
    found = round(row["false_positive_rate"] * repeats)
    assert row["false_positive_ci_lower"] == pytest.approx(stats.beta.ppf(0.025, found, repeats - found + 1))


@pytest.mark.slow
def test_aa_exposes_the_plugin_variance_on_the_copenhagen_sms_log(spark, shared, tmp_path, cli):
    path = shared / "data" / "copenhagen-sms.csv"
    pd.DataFrame({"user": np.unique(pd.read_csv(path)[["sender", "recipient"]])}).to_csv(
        tmp_path / "u.csv", index=False
    )
    (tmp_path / "job.yaml").write_text(
        yaml.safe_dump(
            {
                "dyads": {"path": str(path), "source": "sender", "target": "recipient"},
                "assignments": {"path": "u.csv", "unit": "user"},
                "design": {"control": "a", "split": {"a": 9, "b": 1}},
                "metrics": {"messages": {"count": "*"}},
            }
        )
    )
    code, out, err = cli("aa", tmp_path / "job.yaml", "--format", "json")
    assert code == 0, err
    guarded, plugin, *_ = json.loads(out)["results"]
    assert plugin["false_positive_rate"] > 0.2 and plugin["verdict"] == "too many"
    assert guarded["false_positive_ci_lower"] < 0.05


def test_power_is_the_closed_form(spark):
    dyads, units = small()
    design = ds.Design(control="old", split={"old": 3, "new": 1})
    at_half, needed = ds.power(dyads, units[["id"]], **NAMES, design=design, traffic=[0.5], mde=0.01).rows
    totals, squares, p, q = np.array([15, 4, 2, 0, 21, 4, 11, 3]), 16 + 4 + 16 + 64 + 9 + 81, 0.125, 0.375
    variance = (8 * totals.var() * (1 / p + 1 / q) + squares * ((1 / p - 1) ** 2 + (1 / q - 1) ** 2 - 2)) / 64
    assert at_half["rel_mde"] == pytest.approx(stats.norm.ppf([0.975, 0.8]).sum() * variance**0.5 / (30 / 8))
    assert needed["traffic_needed"] is None and "no traffic is enough" in needed["note"]


@pytest.mark.slow
def test_each_length_is_the_plan_for_that_window(spark):
    dyads, units = random_experiment()
    dyads["t"] *= 86_400
    options = {"source": "a", "target": "b", "unit": "id", "time": "t", "traffic": [0.1], "mde": 5}
    options |= {"metrics": {"x": ds.Sum("x", cap=ds.Quantile(0.9))}, "pre_window": ds.Window(0, 5 * 86_400)}
    options["design"] = ds.Design(control="old", split={"old": 1, "new": 1}, cluster="team")
    both = ds.power(dyads, units, window=ds.Window(5 * 86_400, 20 * 86_400), days=[14, 7], **options)
    for days, rows in ((7, both.rows[:2]), (14, both.rows[2:])):
        alone = ds.power(dyads, units, window=ds.Window(5 * 86_400, (5 + days) * 86_400), **options)
        assert_same_rows(rows, [row | {"days": days} for row in alone.rows])
    assert "a change of 500%" in both.diagnostics["warnings"][0]["message"] and "<img" in both.to_html()


def test_power_with_clusters_and_with_all_others_in_control(spark):
    dyads, units = small()
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster="c")
    (row,) = ds.power(dyads, units.assign(c=list("aaabccdd")), **NAMES, design=design, traffic=[0.2]).rows
    totals, squares = np.array([4 + 2 + 9, 0, 4 + 8 + 9, 8 + 3]), 81 + 64
    for name, q in (("rel_mde", 0.1), ("rel_mde_all_control", 0.9)):
        variance = (4 * totals.var() * (10 + 1 / q) + squares * (81 + (1 / q - 1) ** 2 - 2)) / 64
        assert row[name] == pytest.approx(stats.norm.ppf([0.975, 0.8]).sum() * variance**0.5 / (30 / 8))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"traffic": [10]}, "up to 1"),
        ({"mde": -1}, "above 0"),
        ({"days": [7]}, "from the window's start"),
        ({"days": [1.5]}, "whole numbers"),
        ({"days": [2], "time": "x", "window": ds.Window(0, 86_400)}, "ends before that"),
    ],
)
def test_what_cannot_be_planned_is_refused(spark, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.power(*small(), **NAMES, **options)
