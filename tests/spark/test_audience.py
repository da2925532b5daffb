"""Experiments with partners outside: which read-out leads, what is withheld, and what is said."""

import json

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from tests.support import analysis_of, analyze, assert_same_rows, write_job

USERS, DAY = 4000, 86_400
GOAL = {"n": ds.Count(goal="increase")}
DAYS = {"time": "t", "window": ds.Window(0, 14 * DAY)}


def design(traffic=None, **keys):
    return ds.Design(control="old", split={"old": 1, "new": 1}, traffic=traffic, **keys)


def world(eligible=0.4, traffic=0.5, one=-1 / 3, both=0.6, late_share=0):
    """With 40% eligible, a quarter of their rows are among themselves, so a launch to them loses 10%."""
    rng = np.random.default_rng(0)
    users = pd.DataFrame({"id": range(USERS), "arm": rng.choice(["old", "new"], USERS), "bucket": rng.random(USERS)})
    users["os"] = np.where(rng.random(USERS) < eligible, "android", "ios")
    users["since"] = np.where(users["bucket"] < traffic * (1 - late_share), 0, 7 * DAY)
    is_in = (users["os"] == "android") & (users["bucket"] < traffic)
    ends, t = rng.integers(0, USERS, (60_000, 2)), rng.integers(0, 14 * DAY, 60_000)
    treated = (
        (is_in & (users["arm"] == "new")).to_numpy()[ends] & (users["since"].to_numpy()[ends] <= t[:, None])
    ).sum(1)
    rows = pd.DataFrame({"a": ends[:, 0], "b": ends[:, 1], "t": t, "to_os": users["os"].to_numpy()[ends[:, 1]]})
    rows = rows.loc[rows.index.repeat(rng.poisson(1 + np.array([0, one, both])[treated]))].reset_index(drop=True)
    return (
        rows.assign(t=rows["t"] + rng.integers(0, 50, len(rows)), x=rng.exponential(size=len(rows))),
        users[is_in],
        users,
    )


def run(rows, units, traffic=None, **options):
    return analyze(rows, units, **{"design": design(traffic), "metrics": GOAL, "readouts": None} | options)


def decision(result):
    return result.diagnostics["decisions"][0]


def covers(row, truth):
    return row["rel_effect_ci_lower"] < truth < row["rel_effect_ci_upper"]


def test_a_flag_for_android_is_withheld_and_then_stopped(spark):
    rows, units, users = world()
    withheld, fixed = run(rows, units), run(rows, units, 0.5)
    assert (decision(withheld)["withheld"], decision(withheld)["would_be"]) == (["outside_rows"], "ship")
    ends = rows[["a", "b"]].isin(set(units["id"]))
    outside = (ends["a"] != ends["b"]).sum()
    assert f"the data suggests {1 - outside / ends.sum().sum():.2g}" in decision(withheld)["reasons"][0]
    row, on_pairs = fixed.rows[:2]
    assert (row["estimator"], on_pairs["estimator"], decision(fixed)["decision"]) == ("audience", "conditional", "stop")
    assert covers(row, -0.1) and on_pairs["rel_effect_ci_lower"] > 0 and row["launch_effect"] == row["effect"]
    with_an_end = 60_000 * (1 - (users["os"] == "ios").mean() ** 2) / (users["os"] == "android").sum()
    assert row["control_mean"] == pytest.approx(with_an_end, rel=0.05)
    assert fixed.diagnostics["outside"] == {
        "rows": outside,
        "share": pytest.approx(outside / ends.sum().sum()),
        "why": "more_than_traffic",
        "leads": True,
    }
    for text in (" ".join(str(fixed).split()), " ".join(fixed.to_html().split())):
        assert "for a launch to the eligible users alone, of whom 50% are enrolled" in text
        assert f"({outside:,}) have a partner outside" in text and "f everyone had it" in text


@pytest.mark.slow
@pytest.mark.parametrize("eligible, estimator", [(1, "conditional"), (0.4, "audience")])
def test_among_many_users_the_counts_show_a_sample_without_a_pass(spark, monkeypatch, caplog, eligible, estimator):
    monkeypatch.setattr("dyadspark.spark.audit.outside.MANY_USERS", 500)
    with caplog.at_level("INFO", "dyadspark"):
        result = run(*world(eligible, one=0, both=0)[:2], 0.5)
    assert result.rows[0]["estimator"] == estimator and decision(result)["decision"] != "invalid"
    assert ("each user's totals" in caplog.text) == (estimator == "audience")


@pytest.mark.slow
def test_a_random_sample_stays_on_its_pairs(spark):
    result = run(*world(eligible=1, traffic=0.3)[:2], 0.3)
    assert {row["estimator"] for row in result.rows} == {"conditional", "hajek"} and covers(result.rows[0], 0.6)
    assert decision(result)["decision"] == "ship" and not result.diagnostics["outside"]["leads"]


@pytest.mark.slow
def test_with_nobody_outside_it_is_conditional(spark):
    rows, units, _ = world(eligible=1, traffic=1)
    metrics = {"x": ds.Sum("x", cap=3), "mean": ds.Mean("x")}
    options = {"time": "t", "window": ds.Window(7 * DAY, 14 * DAY), "pre_window": ds.Window(0, 7 * DAY)}
    found = run(rows, units, 1, metrics=metrics, readouts=["audience/guarded", "conditional/guarded"], **options).rows
    assert_same_rows([row | {"estimator": "conditional", "primary": False} for row in found[::2]], found[1::2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, fix",
    [
        ({"readouts": ["conditional/guarded"]}, "Put audience/guarded first"),
        ({"design": ds.Design(control="old", probability="chance", traffic=0.5)}, "probability is constant"),
    ],
)
def test_a_read_out_that_leaves_an_audiences_partners_out_is_withheld(spark, options, fix):
    rows, units, _ = world()
    found = decision(run(rows, units.assign(chance=0.49 + units["id"] % 3 / 100), 0.5, **options))
    assert found["withheld"] == ["outside_rows"] and fix in found["reasons"][0]


@pytest.mark.slow
def test_a_few_unknown_partners_are_no_fault(spark):
    rows, units, _ = world(eligible=1, traffic=1)
    for traffic, readouts in ((None, None), (1, ["conditional/guarded"])):
        assert decision(run(rows, units[40:], traffic, readouts=readouts))["decision"] == "ship"


@pytest.mark.slow
def test_a_ramp_needs_its_dates(spark):
    rows, units, _ = world(traffic=1, late_share=0.7, one=0, both=1.2)
    found = decision(run(rows, units, 1, since="since", **DAYS))
    assert found["withheld"] == ["outside_rows"] and "by date" in found["reasons"][0]
    for end, traffic in ((14, 1), (7, 0.3)):
        result = run(rows, units, {0: 0.3, 7 * DAY: 1}, since="since", time="t", window=ds.Window(0, end * DAY))
        assert result.diagnostics["traffic"] == traffic and result.rows[0]["estimator"] == "audience"
        assert covers(result.rows[0], 0.3) and decision(result)["decision"] != "invalid"


@pytest.mark.slow
def test_an_exposure_log_under_a_ramp_is_read_from_the_last_step(spark):
    rows, units, _ = world(traffic=1, late_share=0.7)
    found = run(rows, units, {0: 0.3, 7 * DAY: 1}, exposure="since", **DAYS).rows[0]
    later = run(rows, units, 1, time="t", window=ds.Window(7 * DAY, 14 * DAY)).rows[0]
    assert_same_rows([found], [later])


@pytest.mark.parametrize(
    "traffic, options, words",
    [
        ({0: 0.5, 9: 0.2}, {"since": "since"}, "falls"),
        ({0: 0.2, 9: 0.5}, {}, "each user needs a time"),
        ({"March": 0.2}, {}, "'March'; write 2026-03-01"),
        ({0: 0.2, 9: 1}, {"since": "since", "metrics": {"talks": ds.Pairs()}}, "no sum of rows"),
        (None, {"readouts": ["audience/guarded"]}, "audience/guarded needs it"),
        (1, {"readouts": ["audience/plugin"]}, "only the variance 'guarded'"),
    ],
)
def test_what_cannot_be_done_is_refused(traffic, options, words):
    with pytest.raises(ds.InputError, match=words):
        analysis_of(design(traffic), **options | DAYS)


@pytest.mark.parametrize(
    "traffic, words", [("10%", "write 0.1"), ({"2026-03-01": "20%"}, "write 0.2"), ([1], "traffic is")]
)
def test_a_traffic_that_is_mistyped_gets_one_message(tmp_path, cli, traffic, words):
    code, _, err = cli("check", write_job(tmp_path, design={"traffic": traffic}))
    assert code == 2 and words in err and err.count("design.traffic") == 1, err


@pytest.mark.slow
@pytest.mark.parametrize("pulls", [True, False])
def test_an_exposure_log_finds_no_false_effect_and_says_where_it_pulls(spark, pulls):
    rows, _, users = world(one=0, both=0)
    seen = np.where(users["os"] == "android", users["bucket"] * 14 * DAY, np.inf).round()
    is_new, rng = (users["arm"] == "new").to_numpy(), np.random.default_rng(1)
    for a, b, t in rows.sort_values("t")[["a", "b", "t"]].to_numpy() if pulls else ():
        if is_new[a] and seen[a] <= t < seen[b] and rng.random() < 0.5:
            seen[b] = t + 5
    result = run(rows, users.assign(seen=seen)[seen < 14 * DAY], 1, exposure="seen", **DAYS)
    assert covers(result.rows[0], 0) and covers(result.rows[1], 0) != pulls
    assert [each["code"] for each in decision(result)["cautions"]] == ["pulled_in"] * pulls
    assert ("is understated" in str(result.rows[0]["note"])) == pulls and "f everyone had it" not in str(result)


@pytest.mark.slow
def test_what_stays_on_pairs_says_so(spark):
    rows, units, _ = world()
    metrics = GOAL | {"slow": ds.Percentile(90, of="x", guardrail=0.5)}
    result = run(rows, units, 0.5, metrics=metrics, segments=["to_os"], unit_segments=["os"], explain=["roles"])
    table = result.to_pandas().query("primary or part.notna()")
    table = (
        table[["metric", "segment", "part", "estimator", "note"]]
        .astype(object)
        .fillna("")
        .set_index(["metric", "segment", "part"])
    )
    on_pairs = table["note"].str.startswith("on enrolled pairs alone")
    assert {key[:2] for key in table.index[table["estimator"] == "audience"]} == {
        ("n", segment) for segment in ("", "to_os=android", "to_os=ios")
    }
    assert set(table.index[~on_pairs & (table["estimator"] != "audience")]) == {("slow", "", "rollout")}
    assert on_pairs.sum() == 3 + 1 + 3  # the parts, the segment by user, and the percentile in it and two more


@pytest.mark.slow
def test_an_audience_with_no_pair_inside_it(spark):
    """As when only buyers are eligible. It is then the difference in what each of them sent."""
    rows, units, _ = world(traffic=1)
    rows = rows[rows["a"].isin(units["id"]) & (rows["to_os"] == "ios")].assign(shop=lambda own: own["b"] % 700)
    sent = rows["a"].value_counts().reindex(units["id"], fill_value=0).groupby(units["arm"].to_numpy()).mean()
    result = run(rows, units, 1, segments=["shop"])
    assert result.rows[0]["effect"] == pytest.approx(sent["new"] - sent["old"])
    assert decision(result)["decision"] == "stop"
    by_segment = [row["effect"] for row in result.rows if row["segment"] and row["primary"]]
    assert len(by_segment) <= 51 and sum(by_segment) == pytest.approx(result.rows[0]["effect"])


@pytest.mark.slow
@pytest.mark.parametrize("traffic", [1, 0.5])
def test_it_takes_no_pass_of_its_own(spark, tmp_path, cli, traffic):
    rows, units, _ = world(traffic=traffic)
    rows.to_csv(tmp_path / "dyads.csv", index=False)
    units.to_csv(tmp_path / "units.csv", index=False)
    keys = {"dyads": {"time": "t"}, "window": {"start": 0, "end": 14 * DAY}, "segments": ["to_os"]}
    keys |= {"metrics": {"x": {"sum": "x", "guardrail": "-50%"}}, "design": {"traffic": traffic}}
    passes = {}
    for readouts in (None, ["conditional/guarded"]):
        _, out, err = cli("run", write_job(tmp_path, analysis={"readouts": readouts}, **keys), "--format=json")
        passes[json.loads(out)["results"][0]["estimator"]] = err.count("One pass over")
    assert passes["audience"] == passes["conditional"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("in_numpy", [False, True])
def test_planning_for_an_audience(spark, monkeypatch, in_numpy):
    rows, _, users = world(one=0, both=0)
    keys = {"source": "a", "target": "b", "unit": "id", "metrics": {"n": ds.Count()}, "audience": "os = 'android'"}
    if not in_numpy:
        monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 0)
    found = ds.aa(rows, users, design=design(0.5), repeats=400 if in_numpy else 25, **keys)
    assert found.diagnostics["engine"] == ("numpy" if in_numpy else "spark")
    assert found.diagnostics["units"] == pytest.approx(0.5 * 0.4 * USERS, rel=0.1)
    (row,) = found.rows
    assert row["estimator"] == "audience" and row["verdict"] == "as expected"
    assert row["se_ratio"] == pytest.approx(1.05, abs=0.15 if in_numpy else 0.35)
    if in_numpy:
        (plan,), real = ds.power(rows, users, traffic=[0.5], **keys).rows, run(*world(one=0, both=0)[:2], 0.5).rows[0]
        assert plan["baseline"] == pytest.approx(real["control_mean"], rel=0.05)
        assert plan["rel_se"] == pytest.approx(real["rel_effect_se"], rel=0.12)
        listed = ds.power(rows, users.query("os == 'android'"), traffic=[0.5], **keys | {"audience": True})
        assert_same_rows(listed.rows, [plan])


@pytest.mark.slow
def test_an_aa_test_of_a_real_job_takes_the_read_out_that_the_job_does(spark):
    for eligible, estimator in ((0.4, "audience"), (1, "conditional")):
        rows, units, _ = world(eligible, one=0, both=0)
        found = ds.aa(rows, units, source="a", target="b", unit="id", design=design(0.5), metrics=GOAL, repeats=5)
        assert found.rows[0]["estimator"] == estimator
