"""A cold process chooses its engine. With the Sail extra these run under `make test-sail`."""

import json
import os
import signal
import subprocess
import sys
from datetime import date
from importlib import metadata

import pytest

from dyadspark.engines.sail import why_not_sail
from dyadspark.job.load import load_job
from dyadspark.job.session import needs_of
from tests.deployment.conftest import free_port, wait_for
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
THREADS_THEN_FORK = """
import multiprocessing, warnings
from concurrent.futures import ThreadPoolExecutor
from tests.support import *
warnings.simplefilter("ignore")
def effect(_):
    try:
        return analyze(*small()).rows[0]["effect"]
    except ds.DyadsparkError as error:
        return str(error)
print(list(ThreadPoolExecutor(4).map(effect, range(8))))
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(effect, [0]).get(60))
"""
SPILLS = """
from dyadspark.engines.start import Needs, on_engine
on_engine("sail", Needs(), lambda spark: spark.range(10**10).selectExpr("xxhash64(id)").distinct().count())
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
@pytest.mark.parametrize("keys, flags, code", [({}, [], 1), ({"engine": "sail"}, [], 0), ({}, ["--engine=sail"], 0)])
def test_sail_opens_its_port_only_where_it_is_named(processes, tmp_path, keys, flags, code):
    env = {"JAVA_HOME": "/no/java", "DYADSPARK_ENGINE": ""}
    found, _, err = processes.run("dyadspark", "run", write_job(tmp_path, **keys), *flags, **env)
    assert (found, "Engine: sail" in err, "name the engine sail" in err) == (code, not code, bool(code))


@pytest.mark.engine
@needs_sail
def test_an_expression_that_would_crash_sail_is_refused(processes, tmp_path):
    deep = {"a": "(" * 3000 + "x" + ")" * 3000, "b": "x = 0" + " or x = 1" * 1000, "c": "abs(" * 100 + "x" + ")" * 100}
    job = write_job(tmp_path, metrics={name: {"sum": text} for name, text in deep.items()})
    code, _, err = processes.run("dyadspark", "check", job, "--engine=sail", "--quiet")
    assert code == 2 and err.count("the limit on Sail is 100") == 2


def test_local_spark_takes_no_stranger(classic_spark):
    assert classic_spark.sparkContext.getConf().get("spark.authenticate") == "true"


@pytest.mark.engine
@needs_sail
def test_sail_behind_spark_remote_is_known_for_what_it_is(processes, tmp_path):
    from pysail.spark import SparkConnectServer

    small()[0].assign(n=2**62).to_parquet(tmp_path / "dyads.parquet")
    job = write_job(tmp_path, dyads={"path": "dyads.parquet"})
    server = SparkConnectServer("127.0.0.1", 0)
    server.start(background=True)
    try:
        remote = {"SPARK_REMOTE": "sc://127.0.0.1:{1}".format(*server.listening_address)}
        fits, wraps = (
            processes.run("dyadspark", "run", job, "--format=json", f"--set=metrics.x.sum=n * {factor}", **remote)
            for factor in (1, 4)
        )
    finally:
        server.stop()
    assert json.loads(fits[1])["diagnostics"]["engine"]["name"] == "sail"
    assert wraps[0] == 2 and "overflows" in wraps[2]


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
    command = ["dyadspark", "run", write_job(tmp_path, dyads={"path": "dyads.parquet", "where": "dayofweek(day) > 1"})]
    on_spark, *on_sail = (
        json.loads(processes.run(*command, "--format", "json", *flags, **env)[1])
        for flags, env in (([], {}), (["--engine", "sail"], {}), ([], {"JAVA_HOME": "/no/java"}))
    )
    assert (on_spark["diagnostics"]["engine"]["name"], on_spark["results"][0]["control_mean"]) == ("spark", 4 * 4.5 / 8)
    for found in (run["diagnostics"] for run in on_sail):
        (message,) = (each["message"] for each in found["warnings"] if each["code"] == "engine_may_differ")
        assert "where (dayofweek(day) > 1)" in message
        assert found["engine"] == {"name": "sail", "version": metadata.version("pysail")}


@pytest.mark.engine
@needs_sail
@pytest.mark.parametrize("value, doubted", [("x", None), ("round(x)", "ROUND(x) in sql")])
def test_the_caution_on_a_query_names_what_may_differ(processes, tmp_path, value, doubted):
    small()[0].to_parquet(tmp_path / "dyads.parquet")
    query = " UNION ALL ".join(f"SELECT a, b, {own} AS x FROM parquet.`dyads.parquet`" for own in ("x", value))
    job = write_job(tmp_path, dyads={"path": None, "sql": query})
    found = json.loads(processes.run("dyadspark", "run", job, "--format=json", "--engine=sail")[1])["diagnostics"]
    messages = [each["message"] for each in found["warnings"] if each["code"] == "engine_may_differ"]
    assert [doubted in message for message in messages] == [True] * bool(doubted)


@pytest.mark.engine
@needs_sail
def test_threads_take_turns_a_forked_worker_is_refused_and_a_proxy_is_passed_by(processes):
    proxy = dict.fromkeys(("https_proxy", "http_proxy", "grpc_proxy"), f"http://127.0.0.1:{free_port()}")
    env = proxy | {"no_proxy": "", "NO_PROXY": "", "JAVA_HOME": "/no/java", "PYTHONPATH": str(ROOT)}
    code, out, err = processes.run(sys.executable, "-c", THREADS_THEN_FORK, **env)
    assert code == 0 and out.startswith(str([4.5] * 8)) and "with spawn" in out, err


@pytest.mark.engine
@needs_sail
def test_sigterm_leaves_no_spill_behind(processes, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    env = {"TMPDIR": str(scratch), "SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE": str(2**28)}
    job = processes.start("job", [sys.executable, "-c", SPILLS], **env)
    wait_for(lambda: any(files for _, _, files in os.walk(scratch)) or job.poll() is not None, "a spill")
    job.terminate()
    assert (job.wait(30), list(scratch.iterdir())) == (-signal.SIGTERM, []), processes.text("job.err")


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
    found = needs_of(load_job(write_job(tmp_path, **sections))).why_spark
    assert found is None if reason is None else reason in found
