"""Experiments with a known fault have their decision withheld, and their healthy twins do not."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from scipy import stats

import dyadspark as ds
from tests.support import analyze, one_on_spark, to_spark

USERS, ROWS, DAY = 1500, 30_000, 86_400
START = int(pd.Timestamp("2026-03-02").timestamp())
CALLS = {"calls": ds.Count(goal="increase")}
pytestmark = pytest.mark.slow


def healthy(seed=0, days=(0, 10)):
    """Users with lasting ties, and no effect."""
    rng = np.random.default_rng(seed)
    ties = rng.integers(0, USERS, (6 * USERS, 2))
    rows = pd.DataFrame(ties[ties[:, 0] != ties[:, 1]][rng.integers(0, 5 * USERS, ROWS)], columns=["a", "b"])
    rows = rows.assign(t=START + rng.integers(days[0] * DAY, days[1] * DAY, ROWS), x=rng.integers(1, 6, ROWS) * 1.0)
    rows = rows.assign(day=(rows["t"] - START) // DAY, luck=rng.random(ROWS), kind="call", new=rows["a"] % 2 == 1)
    return rows, pd.DataFrame({"id": range(USERS), "arm": ["old", "new"] * (USERS // 2)})


def run(rows, users, metrics=CALLS, **options):
    options = {"time": "t", "window": ds.Window("2026-03-02", "2026-03-12"), "readouts": None} | options
    return analyze(rows, users, metrics=metrics, **options)


def withheld(result):
    return result.decisions[0].get("withheld", [])


def warned(result):
    return [warning["code"] for warning in result.diagnostics["warnings"] if warning["code"] != "engine_may_differ"]


def blanked(rows, column, picked, value=None):
    return rows.assign(**{column: rows[column].convert_dtypes().mask(picked, value)})


AVERAGE = {"n": ds.Count(), "stars": ds.Sum("x"), "rating": ds.Ratio("stars", "n", goal="increase")}
# By code: the column, what a lost value becomes, and the job.
LOSSES = {
    "null_id": ("b", None, {}),
    "null_time": ("t", None, {}),
    "time_unit": ("t", START * 1000 + 5, {}),
    "null_values": ("x", None, {"metrics": AVERAGE}),
    "null_values in a condition": ("kind", None, {"metrics": {"n": ds.Count("kind != 'test'", goal="increase")}}),
    "lost_values": ("kind", "1,5", {"metrics": {"n": ds.Sum("try_cast(kind AS DOUBLE)", goal="increase")}}),
}


@pytest.mark.parametrize("name", one_on_spark(LOSSES))
def test_a_loss_withholds_only_where_it_is_uneven_and_could_matter(spark, name):
    (rows, users), (column, value, options), code = healthy(), LOSSES[name], name.split()[0]
    rows, is_lost = rows.assign(kind="1"), rows["luck"] < 0.3
    even = run(blanked(rows, column, is_lost, value), users, **options)
    assert (withheld(even), warned(even)) == ([], [code])
    uneven = blanked(rows, column, is_lost & rows["new"], value)
    (decision,) = run(uneven, users, **options).decisions
    assert (decision["withheld"], decision["would_be"]) == ([code], "stop")
    assert f"{is_lost[rows['new']].mean():.1%} of the rows that users with 'new'" in decision["reasons"][0]


def test_a_small_uneven_loss_does_not_block_a_clear_result(spark):
    rows, users = healthy()
    rows = pd.concat([rows, rows[rows["new"] & (rows["b"] % 2 == 1)].eval("t = t + 1")], ignore_index=True)
    (decision,) = run(blanked(rows, "b", rows["new"] & (rows["luck"] < 0.02)), users).decisions
    assert decision["decision"] == "ship" and "biases the effect" in decision["cautions"][0]["message"]


def test_a_mean_is_over_the_rows_with_a_value(spark):
    rows, users = healthy()
    rows = blanked(rows, "x", rows["luck"] < np.where(rows["new"], 0.1, 0.6))
    result = run(rows, users, {"rating": ds.Mean("x", goal="increase")})
    inside = rows[rows["a"] % 2 == rows["b"] % 2].groupby("new")["x"].mean()
    assert [result.rows[0]["control_mean"], result.rows[0]["treatment_mean"]] == pytest.approx(inside.tolist())
    assert (result.decisions[0]["decision"], warned(result)) == ("inconclusive", [])


def forwarded(rows, share, copies):
    picked = rows[rows["luck"] < share]
    further = [picked.assign(b=(picked["b"] + 7 * k) % USERS) for k in range(1, copies + 1)]
    return pd.concat([rows, *further]).sample(frac=1, random_state=0)


FAILED = {"failed": ds.Count("kind = 'call'", guardrail="50%")}
VALUE = {"x": ds.Sum("x", goal="increase")}
CHANGES = {
    "nothing": (lambda rows: rows, CALLS, []),
    "a hole": (lambda rows: rows[rows["day"] != 3], CALLS, ["incomplete_data"]),
    "a holiday": (lambda rows: rows[(rows["day"] != 3) | (rows["luck"] < 0.05)], CALLS, []),
    "one arm's hole": (lambda rows: rows[~(rows["new"] & (rows["day"] == 3))], CALLS, ["incomplete_data"]),
    "a renamed event": (lambda rows: blanked(rows, "kind", rows["day"] > 6, "Call"), FAILED, ["incomplete_data"]),
    "a jump on the last day": (
        lambda rows: blanked(rows, "kind", rows["luck"] > np.where(rows["day"] == 9, 0.4, 0.02), "ok"),
        FAILED,
        [],
    ),
    "a day loaded twice": (lambda rows: pd.concat([rows, rows[rows["day"] == 2]]), CALLS, ["repeated_rows"]),
    "a day loaded three times": (
        lambda rows: pd.concat([rows, *[rows[rows["day"] == 2]] * 2]),
        CALLS,
        ["repeated_rows"],
    ),
    "some retries": (lambda rows: pd.concat([rows, rows[rows["luck"] < 0.1]]), CALLS, []),
    "group posts, shuffled": (lambda rows: forwarded(rows, 0.6, 4), CALLS, ["fanned_out"]),
    "some forwarding": (lambda rows: forwarded(rows, 0.15, 2), CALLS, []),
    "only NaN": (lambda rows: rows.assign(x=np.nan), VALUE, ["no_values"]),
    "too large to square": (lambda rows: rows.eval("x = x * 1e200"), VALUE, ["overflow"]),
}


@pytest.mark.parametrize("name", one_on_spark([*CHANGES][::-1]))
def test_what_a_change_to_the_table_withholds(spark, name):
    (rows, users), (change, metrics, codes) = healthy(), CHANGES[name]
    result = run(change(rows), users, metrics)
    assert withheld(result) == codes
    assert codes or warned(result) == (["incomplete_data"] if name == "a holiday" else [])


@pytest.mark.slow
@pytest.mark.parametrize("lookup", ["shuffle", "broadcast"])
def test_the_faults_do_not_depend_on_the_plan(spark, lookup):
    rows, users = healthy()
    rows = pd.concat([rows, rows[rows["day"] == 2]], ignore_index=True)
    rows = blanked(rows, "b", rows["new"] & (rows["luck"] < 0.3))
    found = [
        run(rows, users[: USERS // 2], strategy=strategy)
        for strategy in (ds.Strategy(), ds.Strategy(lookup=lookup, filter_first=lookup == "broadcast"))
    ]
    assert found[0].diagnostics["warnings"] == found[1].diagnostics["warnings"]
    assert withheld(found[0]) == withheld(found[1]) == ["null_id", "repeated_rows", "outside_rows"]


def test_an_accepted_fault_is_overruled_and_shown(spark):
    rows, users = healthy()
    result = run(rows[rows["day"] != 3], users, accept=["incomplete_data"])
    assert (result.decisions[0]["decision"], result.decisions[0]["accepted"]) == ("inconclusive", ["incomplete_data"])
    assert all("accept" in text and "2026-03-05" in text for text in (str(result), result.to_html()))


def test_partners_who_are_pulled_in_are_no_imbalance_and_a_race_is_one(spark):
    rows, users = healthy()
    seen = START + np.random.default_rng(1).integers(0, 8 * DAY, USERS)
    pulling = rows[rows["new"] & (rows["t"] >= seen[rows["a"]])]
    np.minimum.at(seen, pulling["b"].to_numpy(), pulling["t"].to_numpy())
    assert warned(run(rows, users.assign(seen=seen), exposure="seen")) == []
    first = rows.groupby("a")["t"].min().reindex(users["id"]).to_numpy() + np.where(users["arm"] == "new", -1, 1)
    assert "exposure_imbalance" in withheld(run(rows, users.assign(seen=first), exposure="seen", unexposed="keep"))


def test_a_fixed_budget_is_found_unasked(spark):
    rng, count = np.random.default_rng(0), 6000
    users = pd.DataFrame({"id": range(count), "arm": ["old", "new"] * (count // 2)})
    friends, periods = rng.integers(0, count, (count, 4)), []
    for days, pull in ((-10, 1), (0, 3)):
        weights = np.where(friends % 2, pull, 1)
        sent = rng.multinomial(20, weights / weights.sum(axis=1, keepdims=True)).ravel()
        own = pd.DataFrame({"a": users["id"].repeat(4).repeat(sent), "b": friends.ravel().repeat(sent)})
        periods.append(own.assign(t=START + days * DAY + rng.integers(0, 10 * DAY, len(own))))
    (decision,) = run(pd.concat(periods), users, pre_window=ds.Window("2026-02-20", "2026-03-02")).decisions
    assert (decision["withheld"], decision["would_be"]) == (["spillover"], "ship")


def test_a_guardrail_on_receivers_is_read_on_the_pairs_too(spark):
    rows, users = healthy()
    (frame,) = to_spark(rows.assign(abusive=rows["luck"] < np.where(rows["new"], 0.3, 0.1)))
    metrics = {"n": ds.Count(), "reached": ds.Users("abusive", table="inbox", guardrail="20%")}
    (decision,) = run(frame, users, metrics, tables={"inbox": ds.Table(frame, user="b", time="t")}).decisions
    assert (decision["withheld"], decision["would_be"]) == (["harm_on_pairs"], "ship")


def test_clusters_with_partners_outside_need_their_traffic(spark):
    rows, users = healthy()
    users, design = users.assign(team=users["id"] % 100), {"control": "old", "split": {"old": 1, "new": 1}}
    assert warned(run(rows, users, design=ds.Design(**design, cluster="team"))) == []
    with pytest.raises(ds.InputError, match=r"traffic.* is missing, and [45]\d.\d% of the enrolled"):
        run(rows, users.query("team < 50"), design=ds.Design(**design, cluster="team"))


def test_workspaces_that_gain_users_do_not_gain_use(spark):
    sizes = np.random.default_rng(0).integers(5, 10, 200) + 2 * (np.arange(200) % 2)
    users = pd.DataFrame({"team": np.arange(200).repeat(sizes)}).rename_axis("id").reset_index()
    users = users.assign(arm=np.where(users["team"] % 2, "new", "old"), joined=START)
    rows = pd.DataFrame({"a": users["id"], "t": START + users["id"] % 10 * DAY})
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster="team")
    use, size = run(rows, users, design=design, source=None, target=None, user="a", since="joined").rows
    welch = stats.ttest_ind(sizes[1::2], sizes[::2], equal_var=False)
    assert (use["control_mean"], use["treatment_mean"]) == pytest.approx((1, 1))
    assert size["effect"] / size["effect_se"] == pytest.approx(welch.statistic)


def test_one_id_on_many_events_is_refused_and_its_remedy_counts_them_all(spark):
    rows, users = healthy()
    rows["event"] = np.where(rows["new"], 0, rows.index + 1)
    with pytest.raises(ds.InputError, match="names no event"):
        run(rows, users, event_id="event")
    assert run(rows, users, event_id="nullif(event, 0)").rows[0]["effect"] == run(rows, users).rows[0]["effect"]


@pytest.mark.on_spark
def test_each_engine_hashes_as_spark_does(spark):
    """Stored buckets are compared with those of a later run, which may be on the other engine."""
    assert spark.range(1).select(F.xxhash64(F.lit("ABC")), F.xxhash64(F.lit("ABC"), F.lit("DEF"))).first() == (
        4105715581806190027,  # both are from PySpark's reference
        3233247871021311208,
    )
