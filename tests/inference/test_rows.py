import json

import numpy as np
import pytest
from scipy import stats

import dyadspark as ds
from dyadspark.inference.multiplicity import adjust_pvalues
from dyadspark.inference.rows import Inference
from dyadspark.moments.network import Nodes
from dyadspark.spec.comparison import Comparison
from tests.support import (
    COMPARATORS,
    OURS,
    PAPERS,
    SMALL_MEANS,
    SMALL_ROWS,
    InMemory,
    assert_same_rows,
    means,
    network_of,
    random_experiment,
)

ARMS = [0] * 4 + [1] * 4
NODES = Nodes.alike(8, [0.5, 0.5])
ROWS = [(a - 1, b - 1, x) for a, b, x in SMALL_ROWS]
RATIO = {"x": ds.Sum("x"), "n": ds.Count(), "r": ds.Ratio("x", "n")}


def test_a_row_follows_from_its_means_and_standard_error():
    design = ds.Design(control="old", split={"old": 1, "new": 1}, traffic=0.25)
    (row,) = InMemory(["ht/plugin"], design, alpha=0.1).rows(network_of(ROWS, 8), NODES, ARMS)
    # 16 × (Σ unit totals² − Σ pair totals²)/n², with pairs 4, 2 and 4, 8, 3.
    se = (16 * (36 + 16 + 4 - 20 + 144 + 16 + 121 + 9 - 89) / 64) ** 0.5
    z = stats.norm.ppf(0.95)
    assert means(row) == SMALL_MEANS
    assert row == pytest.approx(
        row
        | {
            "effect": 4.5,
            "effect_se": se,
            "effect_ci_lower": 4.5 - z * se,
            "effect_ci_upper": 4.5 + z * se,
            "rel_effect": 1.5,
            "rel_effect_se": se / 3,
            "rel_effect_ci_upper": 1.5 + z * se / 3,
            "pvalue": 2 * stats.norm.sf(4.5 / se),
            "sample_size_multiplier": (z * se / 4.5) ** 2,
            "launch_effect": 18,
            "launch_effect_se": 4 * se,
        }
    )


def test_a_negative_control_mean_keeps_the_effects_sign():
    (row,) = InMemory(["ht/plugin"]).rows(network_of([(a, b, -x) for a, b, x in ROWS], 8), NODES, ARMS)
    assert row["rel_effect"] == pytest.approx(-1.5)


def test_an_empty_arm_gives_nulls_and_the_other_rows_stand():
    design = ds.Design(control="old", split={"old": 2, "new": 2, "unused": 1})
    rows = InMemory(["conditional/guarded", "ht/plugin", "unit_total"], design).rows(
        network_of(ROWS, 8), Nodes.alike(8, [0.4, 0.4, 0.2]), ARMS
    )
    assert [row["effect"] is None for row in rows] == [False] * 3 + [True] * 3
    assert rows[3]["note"] == "the variant 'unused' has no users"


@pytest.mark.parametrize(
    "values, missing, note",
    [
        ([0, 0, 0, 4, 8, 3, 0], "rel_effect", "control mean is zero"),
        ([0] * 7, "pvalue", "variance is zero"),
        ([1e200] * 7, "pvalue", "too large"),
    ],
)
def test_degenerate_data_gives_nulls_with_a_note(values, missing, note):
    network = network_of([(a, b, x) for (a, b, _), x in zip(ROWS, values, strict=True)], 8)
    analysis = InMemory(OURS)
    with np.errstate(all="ignore"):
        rows = analysis.rows(network, NODES, ARMS)
    assert all(row[missing] is None and note in row["note"] for row in rows)
    json.dumps(rows, allow_nan=False)


def test_a_negative_variance_leaves_out_the_pair_term():
    # Two signed squares, in which every unit's pairs cancel but for unit 0's and unit 1's.
    square = [(0, 1, 6), (1, 2, -5), (2, 3, 5), (3, 0, -5)]
    network = network_of(square + [(a + 4, b + 4, x) for a, b, x in square], 8)
    (row,) = InMemory(["ht/plugin"]).rows(network, NODES, ARMS)
    assert row["effect_se"] == pytest.approx((2 * 2 * 4**2 / 64) ** 0.5)
    assert "negative" in row["note"]


def test_a_ratio_that_never_varies_has_no_interval():
    network = network_of([(a, b, 0.1 * x, x) for a, b, x in ROWS], 8)
    row = InMemory(["hajek/guarded"], metrics=RATIO).rows(network, NODES, ARMS)[-1]
    assert means(row) == (0.1, 0.1)
    assert row["pvalue"] is None


def test_a_zero_denominator_spoils_only_the_ratio():
    rows = InMemory(["hajek/guarded"], metrics=RATIO).rows(network_of([(*row, 0) for row in ROWS], 8), NODES, ARMS)
    assert means(rows[0]) == SMALL_MEANS
    assert "denominator is zero" in rows[2]["note"]


def test_a_constant_covariate_changes_nothing():
    network = [(unit, unit, float(unit**2), 0.1) for unit in range(8)]
    (adjusted,) = InMemory(["conditional/guarded"], cuped=True).rows(network_of(network, 8), NODES, ARMS)
    (plain,) = InMemory(["conditional/guarded"]).rows(network_of([row[:3] for row in network], 8), NODES, ARMS)
    assert adjusted == pytest.approx(plain | {"cuped": True, "variance_reduction": 0})


def test_cuped_on_self_loops_is_the_textbook_regression_adjustment():
    rng = np.random.default_rng(0)
    x, z = rng.normal(5, 2, 200), np.arange(200) % 2
    y = 2 * x + rng.normal(0, 1, 200) + z
    network = network_of([(i, i, y[i], x[i]) for i in range(200)], 200)
    (row,) = InMemory(["conditional/linearized"], cuped=True).rows(network, Nodes.alike(200, [0.5, 0.5]), z)
    residual = y - np.polyfit(x, y, 1)[0] * (x - x.mean())
    after, before = (sum(v[z == arm].var(ddof=1) / 100 for arm in (0, 1)) for v in (residual, y))
    assert means(row) == (residual[z == 0].mean(), residual[z == 1].mean())
    assert (row["effect_se"], row["variance_reduction"]) == pytest.approx((after**0.5, 1 - after / before))


def test_unit_total_equals_ht_at_an_even_split():
    rows = InMemory(["ht/plugin", "unit_total"]).rows(network_of([*ROWS, (2, 2, 5.0)], 8), NODES, ARMS)
    assert rows[1]["effect"] == pytest.approx(rows[0]["effect"])


@pytest.mark.parametrize(
    "method, expected",
    [
        ("holm", [0.09, 0.02, 0.09, 0.5]),  # 3 × 0.03 carries on to 2 × 0.04
        ("bh", [0.16 / 3, 0.02, 0.16 / 3, 0.5]),
    ],
)
def test_corrections(method, expected):
    assert adjust_pvalues([0.04, 0.005, 0.03, 0.5], method) == pytest.approx(expected)


def test_only_primary_rows_are_corrected_and_a_ratio_has_one():
    network = network_of([(*row, 1) for row in ROWS], 8)
    rows = InMemory(["ht/plugin", "ht/guarded"], metrics=RATIO, correction="holm").rows(network, NODES, ARMS)
    assert [row["primary"] for row in rows] == [True, False, True, False, True]
    assert all((row["pvalue_adjusted"] is not None) == row["primary"] for row in rows)
    best = min((row for row in rows if row["primary"]), key=lambda row: row["pvalue"])
    assert best["pvalue_adjusted"] == pytest.approx(min(1, 3 * best["pvalue"]))


def test_any_two_arms_compare_as_they_would_with_the_first_as_the_control(monkeypatch):
    dyads, units = random_experiment(arms=("old", "new", "other"))
    split, readouts = {"old": 2, "new": 1, "other": 1}, OURS + PAPERS + COMPARATORS
    expected = InMemory(readouts, ds.Design(control="new", split=split)).rows_of_frames(dyads, units, dyads[["x"]])
    monkeypatch.setattr(Inference, "comparisons", [Comparison(1, 2)])
    found = InMemory(readouts, ds.Design(control="old", split=split)).rows_of_frames(dyads, units, dyads[["x"]])
    assert_same_rows(found, [row for row in expected if row["treatment"] == "other"])
