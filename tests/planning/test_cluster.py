"""Choosing clusters, and the way from history to an experiment that uses them."""

import hashlib
import json
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dyadspark as ds
from dyadspark.moments.network import Network
from dyadspark.studies.matching import match_in_memory
from tests.conftest import ON_SAIL
from tests.support import one_on_spark, some_in_ci, to_spark, write_job

NAMES = {"source": "a", "target": "b", "unit": "id", "metrics": {"n": ds.Count()}}
PERIODS = {"time": "t", "pre_window": ds.Window(0, 1), "window": ds.Window(1, 2)}


def literal_clusters(rows, units, share):
    cluster = {unit: unit for unit in units}
    for _ in range(6):
        ties, size, totals = (
            Counter(tuple(sorted((cluster[a], cluster[b]))) for a, b in rows),
            Counter(cluster.values()),
            Counter(),
        )
        for ends, total in ties.items():
            totals.update(dict.fromkeys(ends, total))
        allowed = sorted(
            (-s, hashlib.md5(f"{c} {d}".encode()).hexdigest(), c, d)
            for (c, d), s in ties.items()
            if c != d and size[c] + size[d] <= 32 and s**2 > 2 * share * (totals[c] - s) * (totals[d] - s)
        )
        pick = {end: (c, d) for *_, c, d in reversed(allowed) for end in (c, d)}
        merged = {d: c for *_, c, d in allowed if pick[c] == pick[d]}
        cluster = {unit: merged.get(own, own) for unit, own in cluster.items()}
    return cluster


@pytest.mark.slow
def test_the_share_inside_clusters(spark, cli, tmp_path):
    (tmp_path / "dyads.csv").write_text("a,b,x\n1,2,50\n3,4,49\n2,3,1\n")
    (row,) = json.loads(cli("cluster", write_job(tmp_path), "--traffic=1", "--format=json")[1])["results"]
    assert row["share_inside"] == pytest.approx(99 / 100)


def couples(rng, users, period):
    """Users 2k and 2k + 1 are close, to a degree that lasts."""
    first = np.repeat(np.arange(0, users, 2), rng.poisson(np.random.default_rng(0).lognormal(2, 0.7, users // 2)))
    ends = np.concatenate([np.column_stack([first, first + 1]), rng.integers(0, users, (users, 2))])
    return pd.DataFrame(ends, columns=["a", "b"]).query("a != b").assign(t=period)


@pytest.mark.parametrize(("label", "kind"), one_on_spark([(int, "pandas"), ("u{}".format, "arrow"), (int, "spark")]))
def test_the_clusters_are_the_literal_rules_in_the_callers_kind_of_frame(spark, capsys, label, kind):
    ends = (np.random.default_rng(1).random((700, 2)) ** 2 * 150).astype(int)
    rows, units = pd.DataFrame(ends, columns=["a", "b"]).query("a != b"), pd.DataFrame({"id": range(160)})
    in_numpy = match_in_memory(Network.from_rows(*rows.to_numpy().T, np.ones((len(rows), 1)), 160), 0, 0.005)
    assert dict(enumerate(in_numpy)) == literal_clusters(rows.to_numpy().tolist(), range(160), 0.005)
    rows, units = rows.map(label), units.map(label)
    expected = literal_clusters(rows.to_numpy().tolist(), units["id"], 0.005)
    if kind == "spark":
        found = dict(ds.cluster(*(f.repartition(5) for f in to_spark(rows, units)), **NAMES, traffic=0.01).collect())
    else:
        frame = ds.cluster(rows, pa.table(units) if kind == "arrow" else units, **NAMES, traffic=0.01)
        found = dict((frame.to_pandas() if kind == "arrow" else frame).to_numpy().tolist())
    assert found == expected and max(Counter(found.values()).values()) > 8
    assert "flatters" in capsys.readouterr().out


@pytest.mark.slow
def test_the_copenhagen_calls(spark, shared, cli, tmp_path):
    case, file = shared / "cases" / "matching", tmp_path / "clusters.csv"
    code, out, err = cli("cluster", case / "job.yaml", "--traffic=0.1", "--output", file, "--format=json")
    assert code == 0, err
    assert json.loads(out)["results"][0]["gain"] == pytest.approx(
        pd.read_csv(case / "expected.csv")["gain"][0], rel=0.02
    )
    found, expected = (pd.read_csv(each, index_col="unit")["cluster"] for each in (file, case / "clusters.csv"))
    assert found.eq(expected).mean() > 0.9  # the case breaks ties by id


@pytest.mark.slow
def test_a_run_of_ids_merges_as_shuffled_ones_do(spark):
    path, units = pd.DataFrame({"a": range(399), "b": range(1, 400)}), pd.DataFrame({"id": range(400)})
    assert ds.cluster(path, units, **NAMES, traffic=0.1, quiet=True)["cluster"].duplicated(keep=False).mean() > 0.95


@pytest.mark.slow
def test_an_empty_pre_period_cannot_tell_the_gain(spark, capsys):
    ds.cluster(
        couples(np.random.default_rng(0), 100, 1), pd.DataFrame({"id": range(100)}), **NAMES, **PERIODS, traffic=0.1
    )
    assert "No advice: the gain cannot be told" in (said := capsys.readouterr().out) and "1.00" not in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        "clusters.parquet",
        *(
            pytest.param(far, marks=[pytest.mark.on_spark, pytest.mark.exhaustive])
            for far in ("file://{}/clusters.csv", "table")
        ),
    ],
)
def test_nothing_is_overwritten_unasked(spark, cli, tmp_path, place):
    if ON_SAIL and place != "clusters.parquet":
        pytest.skip("URIs and tables go to Spark")
    path = place.format(tmp_path) if ":" in place else str(tmp_path / place)
    flags = ["--table", "chosen_clusters"] if place == "table" else ["--output", path]
    command = ["cluster", write_job(tmp_path, output={"path": "out"}), "--traffic=0.1", *flags]
    code, out, err = cli(*command)
    assert code == 0 and out.splitlines()[-1].startswith("Advice: randomize by"), err
    reader = spark.read.option("header", True).format(place.rpartition(".")[2])
    assert (spark.table(flags[1]) if place == "table" else reader.load(path)).count() == 8
    code, _, err = cli(*command)
    assert code == 2 and "--overwrite" in err and "Summing" not in err
    assert cli(*command, "--overwrite")[0] == 0 and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_an_experiment_by_those_clusters_holds_the_truth_and_is_as_narrow_as_promised(spark):
    rng, users, traffic = np.random.default_rng(2), 40_000, 0.1
    history, units = pd.concat([couples(rng, users, 0), couples(rng, users, 1)]), pd.DataFrame({"id": range(users)})
    units["cluster"] = ds.cluster(history, units, **NAMES, **PERIODS, traffic=traffic, quiet=True)["cluster"]
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster="cluster", traffic=traffic)
    # Judged on a later period, as the window that chose them would flatter.
    later = pd.concat([history.query("t == 1").assign(t=0), couples(rng, users, 1)])
    promised = ds.power(later, units, **NAMES, **PERIODS, design=design, traffic=[traffic]).rows[0]["rel_se"]
    by_users = ds.power(later, units, **NAMES, **PERIODS, traffic=[traffic]).rows[0]["rel_se"]
    bucket = rng.random(users)[units["cluster"]]
    enrolled = units.assign(arm=np.where(bucket < traffic / 2, "new", "old"))[bucket < traffic]
    (false_alarms,) = ds.aa(later, enrolled, **NAMES, **PERIODS, design=design, readouts=["conditional/guarded"]).rows
    assert false_alarms["verdict"] != "too many"
    is_weak = (later["t"] == 1) & (later["a"] // 2 != later["b"] // 2)  # only these respond: they triple
    added = later[is_weak & (bucket[later["a"]] < traffic / 2) & (bucket[later["b"]] < traffic / 2)]
    row = ds.analyze(pd.concat([later, added, added]), enrolled, **NAMES, **PERIODS, variant="arm", design=design).rows[
        0
    ]
    assert row["rel_effect_ci_lower"] < 2 * is_weak.sum() / (later["t"] == 1).sum() < row["rel_effect_ci_upper"]
    assert promised < by_users and false_alarms["se_ratio"] == pytest.approx(1, abs=0.25)
    unlifted = ds.analyze(later, enrolled, **NAMES, **PERIODS, variant="arm", design=design).rows[0]
    assert unlifted["rel_effect_se"] == pytest.approx(promised, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("has_folder", some_in_ci([True, False], 1))
def test_rounds_outlive_their_executors_given_a_folder(classic_spark, monkeypatch, tmp_path, has_folder):
    def losing_every_block(*_):
        for blocks in classic_spark.sparkContext._jsc.getPersistentRDDs().values():
            blocks.unpersist(True)

    monkeypatch.setattr("dyadspark.spark.matching.step", losing_every_block)
    rows, units = couples(np.random.default_rng(0), 40, 0), pd.DataFrame({"id": range(40)})
    if not has_folder:
        with pytest.raises(ds.DyadsparkError, match="an executor was lost.*spark.checkpoint.dir"):
            ds.cluster(rows, units, **NAMES, traffic=0.1)
        return
    monkeypatch.setattr("dyadspark.engines.keep.setting", lambda *_: str(tmp_path))
    found = ds.cluster(rows, units, **NAMES, traffic=0.1)
    assert dict(found.to_numpy()) == literal_clusters(rows[["a", "b"]].to_numpy(), range(40), 0.05)
