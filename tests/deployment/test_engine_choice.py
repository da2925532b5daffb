"""A cold process chooses its engine. With the Sail extra these run under `make test-sail`."""

import json
import subprocess
import sys
from datetime import date
from importlib import metadata

import pytest

from dyadspark.engines.sail import why_not_sail
from dyadspark.job.load import load_job
from dyadspark.job.session import _why_spark
from tests.support import ROOT, SMALL_MEANS, means, small, write_job

needs_sail = pytest.mark.skipif(bool(why_not_sail()), reason="needs the Sail extra")
NOTEBOOK = """
import logging, os, sys
from tests.support import *
logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message)s")
before = dict(os.environ)
row = analyze(*small(), **{options}).rows[0]
print(row["effect"], "untouched" * (dict(os.environ) == before))
"""
INTERRUPTED = """
import os, signal, time
from dyadspark.engines.sail import sail_session
signal.signal(signal.SIGINT, signal.default_int_handler)
with sail_session() as spark:
    spark.range(1).count()
    try:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(30)
    except KeyboardInterrupt:
        time.sleep(1)  # for the server to go
with sail_session() as spark:
    print(spark.range(3).count())
"""


def notebook(processes, options="{}", **env):
    code, out, err = processes.run(sys.executable, "-c", NOTEBOOK.format(options=options), PYTHONPATH=str(ROOT), **env)
    assert (code, err) == (0, "")
    return out


@pytest.mark.engine
@needs_sail
def test_frames_and_files_need_no_java_and_leave_no_trace(processes, tmp_path):
    out = notebook(processes, JAVA_HOME="/no/java/here")
    assert "Engine: sail" in out and out.endswith("4.5 untouched\n")
    code, out, err = processes.run("dyadspark", "run", write_job(tmp_path), "--format", "json", JAVA_HOME="/no/java")
    assert code == 0 and "Engine: sail" in err
    assert means(json.loads(out)["results"][0]) == SMALL_MEANS


@pytest.mark.engine
@needs_sail
def test_after_ctrl_c_sail_ends_quietly_and_starts_again():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("3\n", "")


@pytest.mark.engine
@needs_sail
def test_an_unlisted_expression_goes_to_spark_or_is_warned_of(processes, tmp_path):
    dyads = small()[0].assign(day=[date(2026, 3, 1)] + [date(2026, 3, 6)] * 6)  # a Sunday, then Fridays
    dyads.to_parquet(tmp_path / "dyads.parquet")
    command = ["dyadspark", "run", write_job(tmp_path, dyads={"path": "dyads.parquet", "where": "weekday(day) < 5"})]
    on_spark, *on_sail = (
        json.loads(processes.run(*command, "--format", "json", *flags, **env)[1])
        for flags, env in (([], {}), (["--engine", "sail"], {}), ([], {"JAVA_HOME": "/no/java"}))
    )
    assert (on_spark["diagnostics"]["engine"]["name"], on_spark["results"][0]["control_mean"]) == ("spark", 4 * 4.5 / 8)
    for found in (run["diagnostics"] for run in on_sail):
        (message,) = (each["message"] for each in found["warnings"] if each["code"] == "engine_may_differ")
        assert "where (weekday(day) < 5)" in message
        assert found["engine"] == {"name": "sail", "version": metadata.version("pysail")}


@pytest.mark.deployment
def test_a_session_that_the_library_starts_is_quiet(processes):
    assert "\n4.5 " in notebook(processes, "{'engine': 'spark'}")


@pytest.mark.parametrize(
    "sections, reason",
    [
        ({}, None),
        ({"spark": {"spark.sql.shuffle.partitions": 1}}, "Spark settings"),
        ({"output": {"table": "t"}}, "catalog"),
        ({"output": {"path": "s3a://bucket/out"}}, "URI"),
        ({"dyads": {"format": "orc"}}, "orc"),
    ],
)
def test_what_in_a_job_calls_for_spark(tmp_path, sections, reason):
    found = _why_spark(load_job(write_job(tmp_path, **sections)).keys)
    assert found is None if reason is None else reason in found
