import json
import re
import shutil
import sys

import pytest
import yaml

import dyadspark as ds
from tests.deployment.conftest import children_running, free_port, wait_for
from tests.support import ROOT, SMALL_MEANS, InMemory, assert_same_rows, means, random_experiment, write_job

pytestmark = pytest.mark.deployment
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
READOUTS = ["conditional/guarded", "hajek/degree_max"]


def container_command(service, port, folder):
    """The compose file's own command, with its host and paths moved to this machine."""
    moves = {"master:7077": f"127.0.0.1:{port}", "/data": str(folder), "jobs/": f"{ROOT}/jobs/"}
    words = [{"master": "127.0.0.1", "7077": str(port)}.get(word, word) for word in SERVICES[service]["command"]]
    return [re.sub("|".join(moves), lambda match: moves[match[0]], word) for word in words]


def test_a_standalone_cluster_loses_an_executor_and_the_numbers_stay(processes, wheel, tmp_path):
    dyads, units = random_experiment(users=3000, rows=200_000)
    (tmp_path / "dyads").mkdir()
    for part in range(8):
        dyads[part::8].to_parquet(tmp_path / "dyads" / f"{part}.parquet")
    units.to_csv(tmp_path / "units.csv", index=False)
    settings = {
        "spark.master": "local[1]",
        "spark.sql.shuffle.partitions": 1,
        "spark.sql.files.maxPartitionBytes": "1m",
    }
    write_job(
        tmp_path,
        dyads={"path": "dyads"},
        analysis={"readouts": READOUTS},
        spark=settings,
        output={"path": "out"},
    )
    port, workers = free_port(), []
    processes.start("master", container_command("master", port, tmp_path))
    for name in ("worker-1", "worker-2"):
        workers.append(processes.start(name, container_command(name, port, tmp_path)))
    wait_for(lambda: processes.text("master.err").count("Registering worker") >= 2, "two workers")

    submit, *arguments = container_command("submit", port, tmp_path)
    flags = ["--py-files", shutil.copy(wheel, tmp_path / "dyadspark.zip"), "--conf", "spark.ui.enabled=false"]
    flags += ["--conf", "spark.sql.shuffle.partitions=23", "--conf", "spark.sql.adaptive.enabled=false"]
    flags += [
        "--conf",
        "spark.executorEnv.PYSPARK_PYTHON=/no/python/here",
        "--conf",
        "spark.shuffle.io.maxRetries=0",
    ]
    (tmp_path / "log4j2.properties").write_text(
        "rootLogger.level=info\nrootLogger.appenderRef.a.ref=a\nappender.a.type=Console\nappender.a.name=a\nappender.a.target=SYSTEM_ERR\n"
    )
    job = processes.start("job", [submit, *flags, *arguments, "--format", "json"], SPARK_CONF_DIR=str(tmp_path))

    def executor_with_scanned_rows():
        assert job.poll() is None, processes.text("job.err")[-3000:]
        scan = processes.text("job.err").partition("Summing the dyads")[2]
        return re.search(r"Finished task .* \(executor (\d+)\) \(\d/8\)", scan)

    victim = wait_for(executor_with_scanned_rows, "the scan")[1]
    (executor,) = children_running(workers, f"--executor-id {victim} ")
    executor.kill()
    assert job.wait(400) == 0, processes.text("job.err")[-3000:]

    log, printed = processes.text("job.err"), json.loads(processes.text("job.out"))
    assert f"Lost executor {victim}" in log and "(23/23)" in log
    found = [row | {"experiment": None, "run_date": None} for row in printed["results"]]
    assert_same_rows(found, InMemory(READOUTS).rows_of_frames(dyads, units, dyads[["x"]]))
    assert sum(printed["diagnostics"]["rows"].values()) == len(dyads)
    assert "What a launch would change" in next(tmp_path.rglob("report.html")).read_text(encoding="utf-8")


def test_spark_connect(processes, tmp_path):
    port = free_port()
    processes.start(
        "server",
        [
            "spark-submit",
            "--class",
            "org.apache.spark.sql.connect.service.SparkConnectServer",
            "--master",
            "local[2]",
            "--conf",
            "spark.connect.grpc.binding.address=127.0.0.1",
            "--conf",
            f"spark.connect.grpc.binding.port={port}",
            "--conf",
            "spark.ui.enabled=false",
            "--conf",
            "spark.sql.shuffle.partitions=2",
            "spark-internal",
        ],
    )
    wait_for(lambda: "Spark Connect server started" in processes.text("server.err"), "the server")
    remote, output = {"SPARK_REMOTE": f"sc://127.0.0.1:{port}"}, (tmp_path / "out").as_uri()
    job = write_job(
        tmp_path,
        dyads={"source": "int(a) * 100000", "target": "int(b) * 100000"},
        assignments={"unit": "int(id) * 100000"},
        metrics={"x": {"sum": "x", "cap": {"quantile": 0.99}}},
        segments=["x > 2"],
    )
    submit = ["spark-submit", "--remote", remote["SPARK_REMOTE"], ROOT / "jobs" / "run_experiment.py"]
    for command, env, scale, strategy in (
        (["dyadspark", "run"], remote, 2, "{lookup: broadcast}"),
        (submit, {}, 1, "{lookup: shuffle, filter_first: true}"),
    ):
        flags = ["--format", "json", "--output", output, "--date", "2026-03-08", "--rerun"]
        flags += ["--set", f"metrics.x.sum=x * {scale}", "--set", f"strategy={strategy}"]
        code, out, err = processes.run(*command, job, *flags, "--html", f"{scale}.html", **env)
        assert code == 0 and "What a launch would change" in processes.text(f"{scale}.html"), err
        assert means(json.loads(out)["results"][0]) == tuple(scale * mean for mean in SMALL_MEANS)
    assert list(ds.read_results(tmp_path / "out")["effect"][:1]) == [4.5]
    assert len(ds.read_results(tmp_path / "out")) == 2  # everyone, and the two segments of eight users pooled
    code, _, err = processes.run("dyadspark", "run", job, "--set", "metrics.x.sum=concat('w', x)", **remote)
    assert code == 2 and "which is not a number" in err and "Traceback" not in err
    code, out, err = processes.run("dyadspark", "aa", job, "--repeats", 10, **remote)
    assert code == 0 and "false positives" in out, err


def test_plain_python_starts_spark_quietly_and_keeps_the_users_settings(processes, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.sql.ansi.enabled false\n")
    job = write_job(tmp_path, metrics={"x": {"sum": "coalesce(x / (x - x), x)"}})  # ANSI mode would refuse this
    command = [sys.executable, ROOT / "jobs" / "run_experiment.py", job, "--format", "json"]
    code, out, err = processes.run(*command, SPARK_CONF_DIR=str(tmp_path))
    assert code == 0, err
    assert means(json.loads(out)["results"][0]) == SMALL_MEANS
    assert all(" dyadspark: " in line for line in err.splitlines())


def test_the_demo_from_a_wheel_prints_what_the_readme_shows(processes, wheel, tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheel]
    assert processes.run(*install)[0] == 0
    site = {"PYTHONPATH": str(tmp_path / "site")}
    assert processes.run(sys.executable, "-c", "import dyadspark; print(dyadspark)", **site)[1].count(str(tmp_path))
    code, out, err = processes.run(*container_command("demo", 0, tmp_path / "demo"), **site)
    assert code == 0 and "WARNING" not in err, err
    assert out.split("\n\n")[-1] in (ROOT / "README.md").read_text(encoding="utf-8")
