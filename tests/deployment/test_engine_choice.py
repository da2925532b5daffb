"""A cold process chooses its engine. With the Sail extra these run under `make test-sail`."""

import json
import subprocess
import sys

import pytest

from dyadspark.engines.sail import why_not_sail
from dyadspark.job.load import load_job
from dyadspark.job.session import _why_spark
from tests.support import ROOT, SMALL_MEANS, means, write_job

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
def test_what_sail_cannot_resolve_goes_to_spark(processes):
    out = notebook(processes, "{'metrics': {'x': ds.Sum('array(x, x)[a % 2]')}}")
    assert "Engine: spark (Sail could not do it" in out and "\n4.5 " in out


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
