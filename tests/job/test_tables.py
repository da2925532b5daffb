"""Several tables in one job, and tables of one user's events."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dyadspark as ds
from tests.support import EVEN, assert_same_rows, random_experiment, write_job

UNITS = {"unit": "id", "variant": "arm", "design": EVEN}
ENDS = {"source": "a", "target": "b"}
PERIODS = {"window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}


def per_user(events, units):
    totals = events.groupby("a")["x"].sum().reindex(units["id"], fill_value=0)
    return pd.DataFrame({"x": totals.to_numpy(), "variant": units["arm"].to_numpy()})


def test_one_users_events_give_the_difference_in_means_with_welchs_error(spark):
    events, units = random_experiment(users=600, rows=3000)
    metrics = {"x": ds.Sum("x"), "busy": ds.Users(at_least=3)}
    design = ds.Design(control="old", split={"old": 1, "new": 1}, traffic=0.5)
    options = UNITS | {"design": design, "readouts": ["conditional/linearized", "hajek/plugin"]}
    total, busy = ds.analyze(events, units, user="a", metrics=metrics, **options).rows
    old, new = (per_user(events, units).query(f"variant == '{arm}'")["x"] for arm in ("old", "new"))
    assert total["effect"] == pytest.approx(new.mean() - old.mean())
    assert total["effect"] / total["effect_se"] == pytest.approx(stats.ttest_ind(new, old, equal_var=False)[0], 0.01)
    is_busy = events["a"].value_counts().reindex(units["id"], fill_value=0).to_numpy() >= 3
    assert busy["control_mean"] == pytest.approx(is_busy[units["arm"] == "old"].mean())
    assert (total["level"], total["launch_effect"]) == ("user", None)


@pytest.mark.slow
def test_one_users_events_agree_with_tea_tasting(spark):
    tt = pytest.importorskip("tea_tasting")
    events, units = random_experiment(users=600, rows=3000)
    theirs = tt.Experiment(x=tt.Mean("x", use_t=False)).analyze(per_user(events, units), control="old")["x"]
    options = {"metrics": {"x": ds.Sum("x")}, "readouts": ["conditional/linearized"]}
    (row,) = ds.analyze(events, units, user="a", **UNITS, **options).rows
    assert (row["effect"], row["pvalue"]) == (pytest.approx(theirs.effect_size), pytest.approx(theirs.pvalue, 0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"unit_segments": ["region"], "timeline": "5s", "strategy": ds.Strategy(filter_first=True)},
        {"strategy": ds.Strategy(lookup="shuffle"), "exposure": "id % 12", "within": "6s"},
        {"design": ds.Design(control="old", split={"old": 1, "new": 1}, cluster="team", stratum="region", traffic=1)},
    ],
)
def test_each_table_gives_what_it_gives_alone_under_one_correction(spark, options):
    (calls, units), (texts, _) = random_experiment(1), random_experiment(2)
    texts = texts.assign(a=texts["a"].astype(str), ms=texts["t"] * 1000)
    keys = {
        "dyads": (calls, ENDS | {"time": "t", "segments": ["kind"]}),
        "texts": (texts, ENDS | {"time": "t"}),
        "sent": (texts, {"user": "a", "time": "t"}),
    }
    shared = UNITS | PERIODS | options
    alone = {
        name: ds.analyze(frame, units, metrics={name: ds.Sum("x", goal="increase")}, **own, **shared)
        for name, (frame, own) in keys.items()
    }
    tables = {
        "texts": ds.Table(texts, **ENDS, time="ms", time_unit="ms"),
        "sent": ds.Table(texts, user="a", time="t"),
        "unused": ds.Table("no frame at all", user="a"),
    }
    metrics = {name: ds.Sum("x", table=name, goal="increase") for name in keys}
    whole = ds.analyze(calls, units, tables=tables, metrics=metrics, correction="bh", **keys["dyads"][1], **shared)
    assert_same_rows([row | {"pvalue_adjusted": None} for row in whole.rows], sum((r.rows for r in alone.values()), []))
    family = whole.to_pandas().query("primary").dropna(subset="pvalue")
    assert family["pvalue_adjusted"].to_numpy() == pytest.approx(stats.false_discovery_control(family["pvalue"]))
    assert {name: table["rows"] for name, table in whole.diagnostics["tables"].items()} == {
        name: result.diagnostics["rows"] for name, result in alone.items()
    }
    assert list(whole.diagnostics["decisions"][0]["metrics"]) == list(keys)
    assert ("while the others keep their variants" in whole.to_html()) == (not whole.diagnostics["clusters"])


@pytest.mark.slow
def test_planning_takes_several_tables(spark):
    (calls, units), (texts, _) = random_experiment(1), random_experiment(2)
    tables = {"calls": ds.Table(calls, **ENDS), "sent": ds.Table(texts, user="a")}
    metrics = {"sent": ds.Sum("x", table="sent"), "calls": ds.Count(table="calls")}
    options = {"unit": "id", "design": EVEN, "tables": tables, "metrics": metrics}
    planned = ds.power(None, units, traffic=[0.5], **options).rows[0]
    totals = per_user(texts, units)["x"]
    assert planned["rel_se"] == pytest.approx(np.sqrt(totals.var(ddof=0) * 8 / len(totals)) / totals.mean())
    both = ds.aa(None, units, repeats=20, **options).rows
    alone = ds.aa(calls, units, repeats=20, **ENDS, unit="id", design=EVEN, metrics={"calls": ds.Count()}).rows
    assert_same_rows(both[1:], alone)


@pytest.mark.slow
def test_an_explanation_goes_to_the_tables_that_can_take_it_and_an_empty_table_only_warns(spark):
    calls, units = random_experiment()
    tables = {"crashes": ds.Table(pd.DataFrame({"u": [9999]}), user="u")}
    metrics = {"calls": ds.Count(goal="increase"), "crashed": ds.Users(table="crashes", guardrail=0.1)}
    result = ds.analyze(calls, units, **ENDS, **UNITS, tables=tables, metrics=metrics, explain=["roles"])
    assert {row["metric"] for row in result.rows if row["part"]} == {"calls"}
    (decision,) = result.diagnostics["decisions"]
    assert decision["metrics"]["crashed"] == "open"
    assert any("'crashes'" in each["message"] and "9999" not in each["message"] for each in decision["cautions"])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"metrics": {"n": {"count": "*", "from": "own"}, "r": {"ratio": ["x", "n"]}}},
            "mixes rows between two users with one user's events",
        ),
        ({"metrics": {"n": {"count": "*", "from": "onw"}}}, "no table 'onw'. Did you mean 'own'"),
        ({"metrics": {"n": {"users": "*"}}}, "counts users, but"),
        ({"metrics": {"n": {"pairs": "*", "from": "own"}}}, "counts pairs, but"),
        ({"metrics": {"x": {"sum": "y", "from": "own"}}}, "metrics.x"),
        ({"metrics": {"x": {"sum": "x", "from": "own"}}, "analysis": {"explain": ["roles"]}}, "one user's events"),
        ({"tables": {"own": {"path": "dyads.csv", "user": "a", "target": "b"}}}, "with user has no target"),
    ],
)
def test_refusals(spark, cli, tmp_path, sections, message):
    job = write_job(tmp_path, **{"tables": {"own": {"path": "dyads.csv", "user": "a"}}} | sections)
    code, _, err = cli("check", job)
    assert code == 2 and message in err


@pytest.mark.slow
def test_the_end_that_never_matches_is_named_and_the_advice_works(spark, cli, tmp_path):
    (tmp_path / "dyads.csv").write_text("a,b,x\n1,shop1,2\n5,shop2,6\n")
    code, _, err = cli("run", write_job(tmp_path))
    assert code == 2 and "the target (b) never is" in err and "user: a" in err
    job = write_job(tmp_path, dyads={"user": "a", "source": None, "target": None})
    assert json.loads(cli("run", job, "--format", "json")[1])["results"][0]["effect"] == pytest.approx(6 / 4 - 2 / 4)
