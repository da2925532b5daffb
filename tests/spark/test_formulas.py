"""Formulas and ratios across tables, against the same sums on one table that has all the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.inputs.standard import JointInputs
from dyadspark.spec.metrics.arithmetic import evaluate, names_in, parse
from tests.support import EVEN, analysis_of, analyze, assert_same_rows, random_experiment, small

TIMES = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10), "readouts": None}
ENDS = {"source": "a", "target": "b"}
KEYS = {"unit": "id", "design": replace(EVEN, traffic=0.5)} | ENDS


def two_tables(seed=0):
    payments, units = random_experiment(seed)
    refunds = random_experiment(seed + 1, rows=300)[0]
    both = pd.concat([payments.assign(paid=1), refunds.assign(paid=0)], ignore_index=True)
    return payments, refunds, both, units.assign(os=np.where(units["id"] % 3, "ios", "web"))


def across(**aim):
    return {
        "revenue": ds.Sum("x"),
        "payments": ds.Count(),
        "refunds": ds.Sum("x", table="refunds"),
        "net": ds.Formula("revenue - refunds - 0.25 * payments", **aim),
    }


def as_one(**aim):
    return {"net": ds.Sum("if(paid = 1, x - 0.25D, -x)", **aim)}


def rows_of(result, metric="net"):
    return [
        row
        for row in result.rows
        if row["metric"] == metric
        and row["variance" if "variance" in row else "metric"] not in ("plugin", "degree_mean", "degree_max", "welch")
    ]


@pytest.mark.parametrize(
    ("ends", "options"),
    (
        [
            (
                ENDS,
                {
                    "timeline": "5s",
                    "design": replace(EVEN, traffic=0.5),
                    "readouts": ["audience/guarded", "conditional/guarded"],
                },
            ),
            (ENDS, {"design": replace(EVEN, cluster="team", traffic=0.5), "unit_segments": ["os"]}),
            ({"user": "a"}, {"unit_segments": ["os"]}),
            ({"user": "a"}, {"design": replace(EVEN, cluster="team"), "unit_segments": ["os"]}),
        ]
    ),
)
@pytest.mark.slow
def test_a_formula_that_adds_is_the_sum_on_the_union(spark, ends, options):
    payments, refunds, both, units = two_tables()
    own = ends | {"time": "t", "segments": ["kind"]}
    options = (
        {"design": EVEN, "unit": "id", "variant": "arm", "window": ds.Window(10, 20), "correction": "none"}
        | options
        | own
    )
    tables = {"refunds": ds.Table(refunds, **own)}
    found = ds.analyze(payments, units, metrics=across(guardrail="-5%"), tables=tables, **options)
    expected = ds.analyze(both, units, metrics=as_one(guardrail="-5%"), **options)
    assert_same_rows(rows_of(found), rows_of(expected))
    for key in ("guardrails", "rollout", "differences"):
        own, wanted = (
            [t["pvalue"] for t in each.diagnostics[key] if t["metric"] == "net"] for each in (found, expected)
        )
        assert own == pytest.approx(wanted)
    assert list(found.diagnostics["tables"]) == ["dyads", "refunds"]


@pytest.mark.slow
def test_each_table_keeps_its_own_copies_loops_and_lists(spark):
    payments, refunds, _, units = two_tables()
    payments, refunds = (each.assign(event=range(len(each))) for each in (payments, refunds))
    listed = pd.concat([refunds, refunds[:50]]).assign(b=lambda rows: rows["b"].astype(str) + ";3")
    tables = {"refunds": ds.Table(listed, **ENDS, event_id="event", target_separator=";", self_loops="include")}
    metrics = across() | {
        "rating": ds.Mean("nullif(t, 3)", table="refunds"),
        "both": ds.Formula("rating * 2 - net / payments"),
    }
    result = analyze(payments, units, metrics=metrics, tables=tables, event_id="event", readouts=["ht/guarded"])
    mean = {row["metric"]: row["control_mean"] for row in result.rows}
    assert mean["net"] == pytest.approx(mean["revenue"] - mean["refunds"] - mean["payments"] / 4)
    assert mean["both"] == pytest.approx(2 * mean["rating"] - mean["net"] / mean["payments"])


def test_a_formula_with_a_constant_reads_a_launchs_means_and_has_no_total(spark):
    dyads, units = random_experiment()
    metrics = {"x": ds.Sum("x"), "less": ds.Formula("x - 1"), "twice": ds.Formula("x + x")}
    rows = analyze(
        dyads, units, metrics=metrics, design=replace(EVEN, traffic=0.25), readouts=["conditional/guarded"]
    ).rows
    x, less, twice = rows
    assert (less["control_mean"], less["total_effect"]) == (pytest.approx(4 * x["control_mean"] - 1), None)
    for end in ("", "_ci_lower", "_ci_upper"):
        assert twice[f"total_effect{end}"] == pytest.approx(2 * x[f"effect{end}"] / 0.25 * 120 / 0.25)


@pytest.mark.slow
def test_a_divisor_near_zero_gives_a_reason_and_no_figure(spark):
    dyads, units = random_experiment()
    metrics = {
        "x": ds.Sum("x"),
        "n": ds.Count(),
        "unsure": ds.Formula("n / (x - 2 * n)"),
        "sure": ds.Formula("n / (x - 9 * n)"),
    }
    *_, unsure, sure = analyze(dyads, units, metrics=metrics, readouts=["conditional/guarded"]).rows
    assert unsure["effect"] is None and "divides by a mean near zero" in unsure["note"]
    assert sure["pvalue"] and sure["note"] is None


@pytest.mark.slow
def test_aa_and_power_take_a_formula_across_tables(spark):
    payments, refunds, both, units = two_tables()
    keys = KEYS | {"time": "t", "window": ds.Window(10), "monitor": ds.Monitor(until=20, every="5s")}
    tables = {"refunds": ds.Table(refunds, **ENDS, time="t")}
    for plan, options in ((ds.aa, {"repeats": 20, "audience": "os = 'ios'"}), (ds.aa, {"repeats": 20}), (ds.power, {})):
        found = plan(payments, units, metrics=across(guardrail="-5%"), tables=tables, **keys, **options)
        assert_same_rows(rows_of(found), rows_of(plan(both, units, metrics=as_one(guardrail="-5%"), **keys, **options)))


@pytest.mark.slow
def test_a_fault_in_one_table_withholds_a_decision_on_the_formula(spark):
    payments, refunds, _, units = two_tables()
    tables = {"refunds": ds.Table(refunds.assign(x=np.nan), **ENDS, time="t")}
    result = analyze(payments, units, metrics=across(goal="increase"), tables=tables, accept=["outside_rows"], **TIMES)
    assert result.diagnostics["decisions"][0]["withheld"] == ["no_values"]


@pytest.mark.slow
def test_a_formula_waits_for_its_latest_table(spark):
    payments, refunds, both, units = two_tables()
    now, day = pd.Timestamp.now("UTC").floor("D").timestamp(), 86_400
    payments, refunds, both = (each.assign(t=now - (each["t"] + 0.5) * day) for each in (payments, refunds, both))
    keys = {
        "time": "t",
        "window": ds.Window(now - 20 * day),
        "monitor": ds.Monitor(until=now + day, every="1d"),
        "readouts": None,
    }
    tables = {"refunds": ds.Table(refunds, **ENDS, time="t", late="5d")}
    found = analyze(payments, units, metrics=across(), tables=tables, **keys)
    (own,), (wanted,) = (
        [row for row in rows_of(each) if row["primary"]]
        for each in (found, analyze(both, units, metrics=as_one(), late="5d", **keys))
    )
    assert (own["look"], own["effect"], own["effect_se"]) == pytest.approx((15, wanted["effect"], wanted["effect_se"]))


@pytest.mark.slow
def test_a_quantile_on_both_sides_caps_at_the_quantile_of_the_sizes(spark):
    dyads, units = random_experiment()
    dyads = dyads[(dyads["a"] != dyads["b"]) & (dyads[["a", "b"]].max(axis=1) < 120)].assign(
        x=lambda rows: rows["x"] - 3
    )
    totals = dyads.groupby([dyads[["a", "b"]].min(axis=1), dyads[["a", "b"]].max(axis=1)])["x"].sum()
    size = np.quantile(totals.abs(), 0.9, method="inverted_cdf")
    metrics = {"own": ds.Sum("x", cap=ds.Quantile(0.9, both_sides=True)), "fixed": ds.Sum("x", cap=(-size, size))}
    own, fixed = analyze(dyads, units, metrics=metrics).rows
    assert_same_rows([own | {"metric": "fixed"}], [fixed])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a - b - 1e-1 * a", 0.7),
        ("-(a + b) / 2", -2.5),
        ("a × b ÷ 4 − 1", 0.5),
        ("`my a` / (in - import)", -3),
        ("a\n  + .5", 3.5),
    ],
)
def test_a_formula_is_arithmetic_on_any_names(text, value):
    tree, means = parse(text), {"a": 3, "b": 2, "my a": 3, "in": 1, "import": 2}
    at = np.array([means[name] for name in names_in(tree)], float)
    found, gradient = evaluate(tree, names_in(tree), at)
    slopes = [(evaluate(tree, names_in(tree), at + 1e-7 * step)[0] - found) / 1e-7 for step in np.eye(len(at))]
    assert (found, gradient) == (pytest.approx(value), pytest.approx(slopes, rel=1e-5))


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"f": "x + g", "g": "2 * f"}, "metrics.f is worked out from itself: f names g names f"),
        ({"f": "x - refund"}, "the formula names no metric 'refund'.*refunds"),
        ({"f": "x / p95"}, "'p95' is a percentile"),
        ({"f": "x / active"}, "mixes rows between two users with one user's events"),
        ({"f": "x / (1 - 1)"}, "divides by zero"),
        ({"f": "1 + 2"}, "names no metric"),
        ({"f": "__import__('os').getcwd()"}, "cannot be read"),
        ({"f": "x ** 2"}, "cannot be read"),
        ({"f": "x # - refunds"}, "cannot be read"),
        ({"f": "(" * 5000 + "x" + ")" * 5000}, "too long"),
        ({"f0": "x"} | {f"f{k + 1}": f"f{k} + f{k}" for k in range(60)}, "too large with its parts written out"),
    ],
)
def test_a_formula_that_has_no_meaning_is_refused(formulas, message):
    metrics = {"x": ds.Sum("x"), "refunds": ds.Count(), "p95": ds.Percentile(95, "x"), "active": ds.Users(table="own")}
    with pytest.raises(ds.InputError, match=message):
        metrics |= {name: ds.Formula(text) for name, text in formulas.items()}
        analysis_of(metrics=metrics, tables={"own": ds.Table(small()[0], user="a")})


@pytest.mark.slow
def test_power_takes_clusters_beside_a_guardrail_and_a_pre_period(spark):
    payments, refunds, both, units = two_tables()
    keys = KEYS | TIMES | {"design": replace(EVEN, cluster="team"), "pre_window": ds.Window(-10, 0)}
    tables = {"refunds": ds.Table(refunds, **ENDS, time="t")}
    found = ds.power(payments, units, metrics=across(guardrail="-5%"), tables=tables, **keys)
    assert_same_rows(rows_of(found), rows_of(ds.power(both, units, metrics=as_one(guardrail="-5%"), **keys)))
    found = ds.power(both, units, metrics=as_one(guardrail="-5%"), **keys | TIMES)
    assert all(0 < row["rel_mde_rollout"] < np.inf for row in found.rows)


@pytest.mark.slow
@pytest.mark.parametrize("pre_window", [None, ds.Window(0, 10)])
def test_a_span_that_holds_every_row_changes_no_plan_for_the_rollout(spark, pre_window):
    metrics = {"all": ds.Sum("x", guardrail="5%"), "span": ds.Sum("x", between=("0s", "10s"), guardrail="5%")}
    keys = KEYS | TIMES | {"design": EVEN, "pre_window": pre_window}
    whole, span = ds.power(*random_experiment(), metrics=metrics, traffic=[0.5], **keys).rows
    assert span["rel_mde_rollout"] == pytest.approx(whole["rel_mde_rollout"])


@pytest.mark.slow
@pytest.mark.parametrize("ends", [ENDS, {"user": "a"}])
def test_tables_as_one_read_the_rows_that_each_has_kept(spark, monkeypatch, ends):
    payments, refunds, _, units = two_tables()
    own, read, rows_among = ends | {"time": "t", "segments": ["kind"]}, [], JointInputs.rows_among
    keys = {"unit": "id", "variant": "arm", "design": replace(EVEN, traffic=1)} | TIMES | own
    keys["metrics"] = across(guardrail="-5%") | {"f": ds.Funnel(["x > 1", {"step": "t > 11", "from": "refunds"}])}
    keys["tables"] = {"refunds": ds.Table(refunds, **own)}
    monkeypatch.setattr("dyadspark.spark.table_scan.FEWEST_SAMPLED_ROWS", 1)
    monkeypatch.setattr(JointInputs, "rows_among", lambda *given: read.append(1) or rows_among(*given))
    found, plain = (
        ds.analyze(payments, units[50:], strategy=ds.Strategy(filter_first=way), **keys) for way in (True, False)
    )
    assert read == [1]
    assert_same_rows(found.rows, plain.rows)
