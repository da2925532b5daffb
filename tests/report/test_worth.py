"""What a launch is worth, and the losses that a ship does not rule out."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from tests.support import EVEN, analyze

START, DAY, USERS = pd.Timestamp("2026-03-01"), pd.Timedelta(days=1), 4000
TIMES = {"time": "t", "window": ds.Window("2026-03-01", "2026-03-15"), "readouts": None}
METRICS = {"payments": ds.Count(goal="increase"), "net": ds.Sum("amount")}


def payments():
    """A launch would add 20,000 payments to the 40,000 that there are. Their amounts are noisy, and of either sign."""
    rng = np.random.default_rng(0)
    arm = rng.choice(["old", "new", None], USERS, p=[0.25, 0.25, 0.5])
    ends = rng.integers(0, USERS, (60_000, 2))
    rows = pd.DataFrame(ends[(np.arange(len(ends)) < 40_000) | (arm[ends] == "new").all(axis=1)], columns=["a", "b"])
    rows = rows.assign(t=START + rng.uniform(0, 14, len(rows)) * DAY, amount=rng.normal(1, 15, len(rows)))
    return rows.assign(t=rows["t"].dt.floor("s")), pd.DataFrame({"id": range(USERS), "arm": arm}).dropna()


def test_a_ship_has_its_worth_and_names_a_metric_that_may_lose_much(spark):
    result = analyze(*payments(), metrics=METRICS, design=replace(EVEN, traffic=0.5), **TIMES)
    for text in (str(result), result.to_html()):
        text = " ".join(text.split())
        total = re.search(r"in these 14 days: about ([\d,]+) more payments \(([\d,]+) to ([\d,]+)\)", text)
        about, low, high = (int(each.replace(",", "")) for each in total.groups())
        assert 10_000 < low < 20_000 < high < 30_000 and low < about < high
        assert "is not ruled out elsewhere: net" in text and "Do not extend" not in text


@pytest.mark.slow
def test_an_early_ship_says_not_to_extend_its_worth(spark):
    metrics = METRICS | {"net": ds.Sum("amount", guardrail="-500%")}
    monitor = ds.Monitor(until="2026-03-22")
    text = str(analyze(*payments(), metrics=metrics, design=replace(EVEN, traffic=0.5), monitor=monitor, **TIMES))
    assert "Ship" in text and "Do not extend that" in text and "is not ruled out" not in text


@pytest.mark.slow
def test_a_withheld_decision_has_no_worth(spark):
    design = ds.Design(control="old", split={"old": 2, "new": 1}, traffic=0.5)
    result = analyze(*payments(), metrics=METRICS, design=design, **TIMES)
    assert result.diagnostics["decisions"][0]["withheld"] == ["srm"] and "would have brought" not in str(result)
