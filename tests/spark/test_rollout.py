"""The rollout read-out, beside what the random jobs compare with the literal method."""

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.moments.rollout import EndTotals
from tests.support import EVEN, analyze, random_experiment

NAMES = {"source": "a", "target": "b", "unit": "id"}
GUARDED = {"readouts": ["conditional/guarded"], "metrics": {"x": ds.Sum("x", guardrail=0.1)}}


def test_a_canary_with_no_pair_of_its_own_is_stopped_and_the_page_says_why(spark):
    units = pd.DataFrame({"id": range(200), "arm": ["old", "new"] * 100})
    x = np.random.default_rng(0).poisson(5 + 3 * (units["id"] % 2))
    rows = pd.DataFrame({"a": units["id"] + 987_650, "b": units["id"], "x": x})
    result = analyze(rows, units, **GUARDED, accept=["outside_rows"])
    row, (decision,) = result.rows[1], result.decisions
    assert (row["part"], row["level"], row["primary"]) == ("rollout", "user", False)
    assert row["effect"] == pytest.approx(x[1::2].mean() - x[::2].mean())
    assert decision["decision"] == "stop" and "during the rollout" in decision["reasons"][0]
    page = result.to_html()
    assert "guardrail breached" in page and "98765" not in page + result.to_json()


@pytest.mark.slow
def test_invitations_are_named_as_a_cause_and_counted_on_request(spark):
    units = pd.DataFrame({"id": range(8), "arm": ["old", "new"] * 4})
    invitations = pd.DataFrame({"a": range(8), "b": range(100, 108), "x": [1, 3] * 4})
    with pytest.raises(ds.InputError, match='invitations do, rollout="all"'):
        analyze(invitations, units)
    assert analyze(invitations, units, rollout="all").rows[1]["effect"] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["numpy", "spark"])
@pytest.mark.parametrize("cluster", [None, "team"])
def test_an_aa_test_redraws_the_partners_too(spark, monkeypatch, engine, cluster):
    """With the partners' arms left as they are, the standard error would be far from the spread."""
    monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 10**7 * (engine == "numpy"))
    monkeypatch.setattr("dyadspark.spark.draws.DRAWS_PER_PASS", 200)
    rng = np.random.default_rng(0)
    dyads = pd.DataFrame(rng.integers(0, 400, (1500, 2)), columns=["a", "b"]).assign(x=rng.exponential(1, 1500))
    units = pd.DataFrame({"id": range(300), "team": np.arange(300) // 2})
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster=cluster)
    result = ds.aa(dyads, units, **NAMES, **GUARDED, design=design, repeats=200)
    assert (result.diagnostics["engine"], result.rows[1]["part"]) == (engine, "rollout")
    assert 0.9 < result.rows[1]["se_ratio"] < 1.35 and result.rows[1]["verdict"] != "too many"


@pytest.mark.slow
@pytest.mark.parametrize("traffic", [0.2, 1])
def test_the_planned_effect_is_what_a_run_can_detect(spark, traffic):
    rng, users = np.random.default_rng(1), 20_000
    dyads = pd.DataFrame(rng.integers(0, users, (60_000, 2)), columns=["a", "b"]).assign(x=rng.exponential(1, 60_000))
    units = pd.DataFrame({"id": range(users), "arm": ["old", "new"] * (users // 2)})
    (planned,) = ds.power(dyads, units, **NAMES, metrics=GUARDED["metrics"], design=EVEN, traffic=[traffic]).rows
    row = analyze(dyads, units[: int(users * traffic)], **GUARDED).rows[1]
    assert planned["rel_mde_rollout"] == pytest.approx(2.8016 * row["rel_effect_se"], rel=0.06)


@pytest.mark.slow
def test_earlier_looks_of_an_aa_test_still_have_the_rows_with_one_enrolled_end(spark, monkeypatch):
    dyads, units = random_experiment(users=400, rows=4000)
    seen, sums = [], EndTotals.sums
    monkeypatch.setattr(EndTotals, "sums", lambda self, *given: seen.append(self.rows.sum()) or sums(self, *given))
    looks = {"time": "t", "window": ds.Window(0, 20), "monitor": ds.Monitor(20, "10s")}
    ds.aa(dyads, units[::4], **NAMES, **GUARDED, **looks, design=EVEN, repeats=2)
    ends = dyads[["a", "b"]].isin(set(units["id"][::4])).sum(axis=1) * (dyads["a"] != dyads["b"])
    assert seen[::2] == [ends.sum(), ends[dyads["t"] < 10].sum()]


@pytest.mark.parametrize("zone", ["America/New_York", "UTC"])
@pytest.mark.parametrize("form", [str, pd.Timestamp])
@pytest.mark.slow
def test_rows_that_have_only_a_date_count_from_the_day_of_exposure(spark, zone, form):
    units = pd.DataFrame({"id": range(8), "arm": ["old", "new"] * 4, "seen": "2026-03-08 23:30"})
    days = {"2026-03-07": 100, "2026-03-08": 1, "2026-03-09": 2, "2026-03-10": 100}
    rows = pd.DataFrame([(user, form(day), x) for user in range(8) for day, x in days.items()], columns=["a", "t", "x"])
    options = {"window": ds.Window("2026-03-01", "2026-03-15", zone), "exposure": "seen", "within": "47h"}
    result = ds.analyze(
        rows, units, user="a", time="t", unit="id", variant="arm", design=EVEN, metrics={"x": ds.Sum("x")}, **options
    )
    assert result.rows[0]["control_mean"] == pytest.approx(3)
