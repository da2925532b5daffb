"""Job files that share their definitions."""

import json
import re

import pandas as pd
import pytest
import yaml

import dyadspark as ds
from dyadspark.job.load import load_job
from tests.support import SMALL_MEANS, means, small, write_job


def child(folder, name="child", **keys):
    (folder / "experiments").mkdir(exist_ok=True)
    (path := folder / "experiments" / f"{name}.yaml").write_text(yaml.safe_dump({"extends": "../job.yaml"} | keys))
    return path


def test_mappings_merge_and_each_path_is_relative_to_its_own_file(tmp_path):
    write_job(tmp_path, metrics={"n": {"count": "*"}, "m": {"count": "*", "goal": "increase"}}, output={"path": "out"})
    (tmp_path / "strict.yaml").write_text("analysis: {alpha: 0.01, correction: holm}")
    path = child(
        tmp_path,
        extends=["../job.yaml", "../strict.yaml"],
        assignments={"path": "../units.csv"},
        design={"split": {"old": 2, "other": 1}},
        metrics={"n": None, "m": {"sum": "x", "guardrail": 0.1}},
        analysis={"correction": "bh"},
    )
    job = load_job(path)
    assert (job.keys.dyads.path, job.keys.assignments.path, job.keys.output.path) == tuple(
        str(tmp_path / name) for name in ("dyads.csv", "units.csv", "out")
    )
    assert job.analysis.metrics == {"x": ds.Sum("x"), "m": ds.Sum("x", guardrail=0.1)}
    assert job.analysis.design.split == {"old": 2, "other": 1}
    assert (job.analysis.readout.alpha, job.analysis.readout.correction) == (0.01, "bh")


@pytest.mark.parametrize("name", ["x' OR '1' = '1", 'a "b" \\ ${x} `c`'])
def test_the_name_stays_text_and_the_resolved_job_is_stored(spark, cli, tmp_path, name):
    units = small()[1].assign(test=name)
    pd.concat([units, units.assign(test="other", arm="new")]).to_parquet(tmp_path / "all.parquet")
    where = "test = '${experiment}'"
    write_job(tmp_path, assignments={"path": "all.parquet", "where": where}, output={"path": "out"})
    code, out, err = cli("run", child(tmp_path, experiment=name), "--format", "json")
    assert code == 0, err
    assert means(json.loads(out)["results"][0]) == SMALL_MEANS and "may give other values" not in err
    (stored,) = ds.read_diagnostics(tmp_path / "out")["job"]
    assert "extends" not in stored and stored["metrics"] == {"x": {"sum": "x"}}
    assert "filter on the experiment may be missing" in cli("run", child(tmp_path), "--set=assignments.where=")[2]


@pytest.mark.parametrize(
    ("team", "own", "message"),
    [
        ({"analysis": {"alpha": "high"}}, {"analysis": {"correction": "bh"}}, r"job\.yaml: analysis\.alpha"),
        ({"analysis": {"alpha": 0.1}}, {"analysis": {"corection": "bh"}}, r"child\.yaml: unknown key"),
        ({"dyads": {"source": "nobody"}}, {"dyads": {"target": "b"}}, r"job\.yaml: .*nobody"),
        ({"design": {"traffic": 7}}, {"design": {"control": "new"}}, r"job\.yaml: design\.traffic"),
        ({"window": {"start": "soon"}}, {"window": {"end": 5}}, r"job\.yaml: window: start"),
        ({"metrics": {"r": {"ratio": ["x", "design"]}}}, {"design": {"traffic": 1}}, r"job\.yaml: metrics\.r"),
        ({"extends": "experiments/child.yaml"}, {}, "in a circle"),
        ({}, {"extends": "lost.yaml"}, r"child\.yaml extends .*lost\.yaml"),
        ({"segments": ["x" * 600_000]}, {"segments": ["x" * 600_000]}, "over 1 MiB"),
        ({"output": {"path": "out/${experiment}"}}, {"experiment": "../up"}, "would not stay plain text"),
        ({"dyads": {"where": "x = ${experiment}"}}, {"experiment": "1 OR true"}, "would not stay plain text"),
    ],
)
def test_a_fault_names_its_file(tmp_path, team, own, message):
    write_job(tmp_path, **team)
    with pytest.raises(ds.InputError, match=message):
        load_job(child(tmp_path, **own))


@pytest.mark.parametrize(
    "keys, flags, refused",
    [
        ({"metrics": {"x": {"sum": "abs(x)"}}}, [], "metrics.x.cap"),
        ({"metrics": {"x": {"count": "*"}}}, [], "metrics.x.cap"),
        ({}, ["metrics.x.sum=abs(x)"], "metrics.x.cap"),
        ({"metrics": {"x": {"sum": "abs(x)", "cap": 5}}}, [], None),
        ({"metrics": {"x": {"sum": "abs(x)", "cap": None}}}, [], None),
        ({"metrics": {"x": {"goal": "increase"}}}, [], None),
        ({"dyads": {"where": "x < 9"}}, [], "dyads.where"),
        ({}, ["dyads.where=x < 9"], "dyads.where"),
        ({"dyads": {"where": "${inherited} and x < 9"}}, [], None),
        ({"dyads": {"where": None}}, [], None),
        ({"dyads": {"where": {"replace": "x < 9"}}}, [], None),
        ({"dyads": {"where": "x < 9"}}, ["dyads.where.replace=x < 9"], None),
        ({}, ['dyads.where={replace: "x < 9"}'], None),
    ],
)
def test_what_a_merge_would_keep_or_lose_unasked_is_refused(tmp_path, keys, flags, refused):
    write_job(tmp_path, metrics={"x": {"sum": "x", "cap": 5}}, dyads={"where": "x > 2 or a = 1"})
    if refused:
        with pytest.raises(ds.InputError, match=rf"{refused} \w+ \S+job.yaml.*(cap: null|replace: .x < 9)"):
            load_job(child(tmp_path, **keys), None, flags)
    else:
        where = load_job(child(tmp_path, **keys), None, flags).keys.dyads.where
        assert (where == "x < 9") == ("replace" in str((keys, flags)))


def test_the_inherited_filter_stays_whole_and_check_shows_where_each_key_is_from(spark, tmp_path, cli):
    write_job(tmp_path, dyads={"where": "x > 2 or a = 1"})
    code, out, _ = cli("check", child(tmp_path, dyads={"where": "${inherited} and x < 9"}))
    assert code == 0 and re.search(r"dyads.where +\(x > 2 or a = 1\) and x < 9 +\S+child.yaml", out)
    assert re.search(r"metrics.x.sum +x +\S+job.yaml", out)
    assert "Remove it" in cli("check", child(tmp_path, assignments={"where": "${inherited} and id > 0"}))[2]
