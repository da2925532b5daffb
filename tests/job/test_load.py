"""The job file. None of this needs Java."""

import json
import subprocess
import sys
from datetime import datetime, timezone

import pytest

import dyadspark as ds
from dyadspark.job.batch import load_batch
from dyadspark.job.load import load_job
from dyadspark.redact import redact
from tests.support import write_job

TIMED = {"dyads": {"time": "x"}, "window": {"start": "2026-03-01", "end": "2026-03-01"}}


def test_faults_of_every_kind_come_together_and_without_spark(tmp_path):
    job = write_job(
        tmp_path,
        segmnts=["x"],
        dyads={"source": "aa"},
        assignments={"path": "gone.csv"},
        design={"control": "olde"},
        metrics={"r": {"ratio": ["x", "n"]}},
        analysis={"alpha": "small"},
    )
    script = "import sys; sys.modules['pyspark'] = None; from dyadspark.cli.commands import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "run", job], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    for message in (
        "6 problems",
        "unknown key 'segmnts'. Did you mean 'segments'?",
        "no column 'aa'. Did you mean 'a'?",
        "gone.csv does not exist",
        "'olde', which is not in the split",
        "names no metric 'n'",
        "analysis.alpha",
    ):
        assert message in done.stderr


def test_help_imports_nothing_heavy():
    script = "import sys; from dyadspark.cli.commands import main; main(['--help']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "demo" in done.stdout
    assert not {"pyspark", "pandas", "numpy", "scipy", "matplotlib"} & set(done.stdout.split())


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"window": {"start": 5}}, "needs a time column"),
        (
            {"dyads": {"time": "x"}, "window": {"start": 5}, "pre_window": {"start": 0, "end": 6}},
            "must not overlap",
        ),
        ({"dyads": {"time": "x"}, "window": {"start": 5, "end": 5}}, "must come before"),
        ({"dyads": {"time": "x"}, "window": {"start": "March"}}, "window: start is 'March'"),
        ({"dyads": {"time": "x"}, "window": {"start": 1, "timezone": "Mars"}}, "'Mars' is unknown"),
        ({"dyads": {"table": "t"}}, "exactly one of path, table, sql"),
        ({"design": {"split": {"old": 1, "new": 0}}}, "must be a number above 0"),
        ({"design": {"traffic": 10}}, "at most 1"),
        (
            {"design": {"cluster": "id"}, "analysis": {"readouts": ["ht/degree_max"]}},
            "not defined for clusters",
        ),
        ({"analysis": {"readouts": ["hajek/gaurded"]}}, "Did you mean 'guarded'"),
        ({"metrics": {"r": {"ratio": ["x", "x"]}}}, "none of the read-outs applies to ratios"),
        ({"metrics": {"x": {"sum": "x", "cap": {"quantile": 99}}}}, "between 0 and 1"),
        ({"metrics": {"x": {"summ": "x"}}}, "'metrics.x.summ'. Did you mean 'sum'"),
        ({"metrics": {"x": "count"}}, r'as in {count: "\*"}, {sum: column}'),
        ({"metrics": {"r": {"ratio": "x/y"}}}, r"a list, as in \[x, y\]"),
        ({"segments": "os"}, r"a list, as in \[os\]"),
        ({"design": {"traffic": "7%"}}, r"write 0\.07\.$"),
        ({"metrics": {f"m{k}": {"sum": "x"} for k in range(1000)}}, "1,001 metrics, and the limit is 1,000"),
        ({"monitor": {"until": 9}}, "monitor needs a window with a start"),
        (TIMED | {"monitor": {"until": "2026-02-01"}}, "must come after the window's start"),
        (TIMED | {"monitor": {"until": "2026-04-01", "every": "daily"}}, "'daily', which is not a duration"),
        (TIMED | {"monitor": {"until": "2026-04-01", "every": 1}}, "'1', which is not a duration"),
        (TIMED | {"monitor": {"until": "2026-04-01", "every": "1w"}}, "the first look is at 2026-03-08 UTC"),
        (TIMED | {"monitor": {"until": "2026-04-01", "ship_from": "2026-05-01"}}, "nothing could ship"),
        (TIMED | {"monitor": {"until": "2026-07-01"}, "analysis": {"timeline": "1d"}}, "over 100 periods"),
        ({"analysis": {"timeline": "1d"}}, "needs a window with a start"),
        ({"assignments": {"within": "72h"}}, "counts from a pair's exposure"),
        ({"design": {"split": {"a": {"old": 1, "new": 1}}}}, "name their column as stratum"),
        ({"design": {"stratum": "id", "split": {"a": {"old": 1, "new": 1}, "b": {"old": 1, "x": 1}}}}, "same variants"),
        ({"design": {"split": {"old": "most", "new": 1}}}, "design.split.old must be a weight"),
        ({"assignments": {"time": "id"}}, "need a time column"),
        ({"assignments": {"unexposed": "keep"}}, "needs exposure times"),
        ({"metrics": {"x": {"sum": "x", "goal": "increase", "guardrail": 0.1}}}, "and not both"),
        ({"metrics": {"x": {"sum": "x", "guardrail": 0}}}, "a margin other than zero"),
        ({"gates": {"pre_period_imbalance": True}}, "needs a pre_window"),
        ({"segments": ["a"]}, "holds users' ids"),
        ({"output": {"table": "t; DROP TABLE u"}}, "not a table's name"),
    ],
)
def test_a_faulty_job_names_its_cause(tmp_path, sections, message):
    with pytest.raises(ds.InputError, match=message):
        load_job(write_job(tmp_path, **sections))


@pytest.mark.parametrize(
    "text, message",
    [
        ("a: 1\na: 2", "line 2.*given twice"),
        ("m: {count: *}", "Put \\* in quotes"),
        ("- 1", "not a job file"),
        ("a: " + "[" * 5000, "past the limits"),
        ("a: &a [*a]", "past the limits"),
        ("a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)), "past the limits"),
        ("#" * 2**20 + "\na: 1", "over 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_faulty_yaml(tmp_path, text, message):
    (tmp_path / "job.yaml").write_text(text)
    with pytest.raises(ds.InputError, match=message):
        load_job(tmp_path / "job.yaml")


def test_a_metrics_definition_follows_its_meaning_and_not_the_date_or_its_goal(tmp_path):
    path = write_job(tmp_path, dyads={"where": "'${date}' > '2026'"})
    same = [
        load_job(path, day, flags).definitions
        for day, flags in (("2026-03-01", []), ("2026-03-02", ["metrics.x.goal=increase"]))
    ]
    others = [load_job(path, None, [flag]).definitions["x"] for flag in ("metrics.x.cap=5", "dyads.where=x > 1")]
    assert same[0] == same[1] and len({same[0]["x"], *others}) == 3


def test_labels_stay_as_typed(tmp_path):
    job = load_job(
        write_job(tmp_path),
        overrides=["design={control: off, split: {off: 1, on: 1, 007: 1, 1.10: 1, True: 2}}"],
    )
    assert job.analysis.design.split == {"off": 1, "on": 1, "007": 1, "1.10": 1, "true": 2}


def test_date_and_set(tmp_path):
    path = write_job(tmp_path, dyads={"time": "x"}, gates={"srm": 0.1})
    path.write_text(path.read_text() + "window: {start: ${date-7}, end: ${date}}\n")
    job = load_job(
        path,
        "2026-03-03",
        [
            "dyads.where=x > 1 AND '${date}' != 'a: b'",
            "analysis.readouts.0=ht/bound",
            "design.split.new=3",
            "spark.spark.sql.shuffle.partitions=8",
            "gates=",
        ],
    )
    assert (job.analysis.window.start, job.analysis.window.end) == ("2026-02-24", "2026-03-03")
    assert job.keys.dyads.where == "x > 1 AND '2026-03-03' != 'a: b'"
    assert (job.analysis.readout.readouts, job.analysis.design.split["new"]) == (["ht/bound"], 3)
    assert (job.keys.spark, job.keys.gates.srm) == ({"spark.sql.shuffle.partitions": "8"}, None)


@pytest.mark.parametrize(
    "section",
    [
        {"path": "s3a://AKIA:hunter2/+x@bucket/calls"},
        {"path": "https://host/calls?sv=1&sig=hunter2"},
        {"options": {"url": "jdbc:oracle:thin:me/hunter2@db", "pem": "hunter2"}},
        {"sql": "SELECT * FROM remote(password => 'hunter2')"},
        {"sql": "SELECT * FROM t OPTIONS ('fs.s3a.secret.key' 'hunter2')"},
        {"sql": "SELECT * FROM jdbc.`jdbc:sqlserver://db;password=hunter2;user=me`"},
        {"spark": {"spark.hadoop.fs.azure.account.key.x": "hunter2"}},
    ],
)
def test_credentials_are_taken_out(section):
    assert "hunter2" not in json.dumps(redact({"dyads": section}))


def test_what_is_no_credential_stays():
    job = {
        "path": "abfss://data@account.dfs.core.windows.net/x",
        "where": "tokens > 3",
        "options": {"multiLine": "true"},
    }
    assert redact(job) == job


def test_a_run_that_crosses_midnight_keeps_one_date_and_one_look(tmp_path, monkeypatch):
    days = (datetime(2026, 3, day, tzinfo=timezone.utc) for day in range(3, 30))
    for module in ("batch", "load"):
        monkeypatch.setattr(f"dyadspark.job.{module}.read_clock", lambda: next(days))
    job = write_job(
        tmp_path,
        dyads={"time": "x"},
        tables={"own": {"path": "dyads.csv", "user": "a", "time": "x"}},
        metrics={"n": {"count": "*", "from": "own"}},
        window={"start": "2026-03-01", "end": "2026-03-20"},
        monitor={"until": "2026-03-20"},
    )
    (run,) = load_batch([job], None, (), None)
    analysis = run.job.analysis
    assert (run.run_date, run.job.run_date.isoformat()) == ("2026-03-03",) * 2
    assert [each.look.number for each in (analysis, analysis.for_planning(), *analysis.parts.values())] == [2] * 4
