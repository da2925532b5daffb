"""A reason claims no more than the data does, and never seems to contradict its decision."""

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from tests.support import analyze, random_experiment, small

pytestmark = pytest.mark.slow
GUARDED = {"readouts": ["conditional/guarded"]}


def test_few_rows_are_counted_first(spark):
    dyads, units = small()
    (decision,) = analyze(dyads[:3], units, metrics={"calls": ds.Count(goal="increase")}).decisions
    assert decision["reasons"][0].startswith("calls rests on very few rows: 0 with “new” and 3 with “old”.")


def test_an_unclear_change_is_called_neither_a_rise_nor_a_fall(spark):
    result = analyze(*random_experiment(), metrics={"n": ds.Count(guardrail="900%")}, **GUARDED)
    page = result.to_html()
    assert "n shows no clear change" in page and "beyond chance" not in page and "n fell" not in page


def test_a_goal_that_wins_beside_a_large_adjusted_p_says_which_test_decided(spark):
    dyads, units = random_experiment()
    metrics = {"goal": ds.Count(goal="increase"), **{f"m{k}": ds.Sum(f"x + {k}") for k in range(3)}}
    pvalue = (row := analyze(dyads, units, metrics={"goal": ds.Count()}, **GUARDED).rows[0])["pvalue"]
    metrics["goal"] = ds.Count(goal="increase" if row["effect"] > 0 else "decrease")
    result = analyze(
        dyads, units, metrics=metrics, alpha=pvalue * 1.01, correction="holm", accept=["outside_rows"], **GUARDED
    )
    assert result.decisions[0]["decision"] == "ship" and result.rows[0]["pvalue_adjusted"] > pvalue * 1.01
    assert "decided by its own p-value" in str(result)
    assert "could be chance" not in result.to_html().partition("<strong>goal.</strong>")[2].partition("</p>")[0]


@pytest.mark.parametrize("form, share", [("rows", "75%"), ("lists", "75%"), ("one by one", None)])
def test_group_posts_get_a_caution_with_their_share(spark, form, share):
    rng, units = np.random.default_rng(0), random_experiment()[1]
    posts = pd.DataFrame({"a": rng.integers(0, 100, 200), "t": rng.integers(0, 10**6, 200), "x": 1})
    posts["b"] = [list(range(sender + 1, sender + 5)) for sender in posts["a"]]
    rows = posts if form == "lists" else posts.explode("b").astype(int)
    rows["t"] += rng.integers(0, 1000, len(rows)) * (form == "one by one")
    result = analyze(rows, units, time="t", window=ds.Window(0, 2 * 10**6), metrics={"n": ds.Count(goal="increase")})
    said = [each["message"].split()[1] for each in result.decisions[0]["cautions"] if each["code"] == "fanned_out"]
    assert said == [share] * bool(share)
