"""The manual's command for cluster mode, on Hadoop's own small YARN and HDFS."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import psutil
import pytest
import yaml

import dyadspark as ds
from tests.deployment.conftest import wait_for
from tests.support import ROOT, InMemory, assert_same_rows, random_experiment
from tests.test_docs import blocks

pytestmark = pytest.mark.platform
SETTINGS = {
    "yarn.resourcemanager.hostname": "127.0.0.1",
    "yarn.nodemanager.hostname": "127.0.0.1",
    "yarn.resourcemanager.bind-host": "127.0.0.1",
    "yarn.nodemanager.bind-host": "127.0.0.1",
    "yarn.minicluster.yarn.nodemanager.resource.memory-mb": "8192",
    "yarn.nodemanager.disk-health-checker.enable": "false",
    "yarn.scheduler.capacity.root.queues": "default",
    "yarn.scheduler.capacity.root.default.capacity": "100",
    "yarn.scheduler.capacity.maximum-am-resource-percent": "1",
}
TEAM = {
    "dyads": {"source": "a", "target": "b"},
    "assignments": {"unit": "id", "variant": "arm"},
    "design": {"control": "old", "split": {"old": 1, "new": 1}},
    "metrics": {"x": {"sum": "x"}},
    "analysis": {"readouts": ["conditional/guarded"]},
    "output": {"path": "hdfs:///out"},
}


def test_a_folder_runs_in_cluster_mode_and_loses_an_executor(servers):
    folder, jars = servers.folder, Path(servers.env["SPARK_HOME"], "jars")
    (settings := folder / "hadoop").mkdir()
    java = ["java", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", f"{ROOT}/.platforms/jars/*:{jars}/*"]
    launcher = [Path(__file__).with_name("Cluster.java"), settings / "yarn-site.xml", *sum(SETTINGS.items(), ())]
    cluster = servers.start("yarn", [*java, *launcher])
    dyads, units = random_experiment(users=3000, rows=100_000)
    (folder / "conf/experiments").mkdir(parents=True)
    dyads.to_parquet(folder / "dyads.parquet"), units.to_parquet(folder / "units.parquet")
    paths = {
        key: TEAM[key] | {"path": f"hdfs:///{name}.parquet"}
        for key, name in (("dyads", "dyads"), ("assignments", "units"))
    }
    (folder / "conf/team.yaml").write_text(yaml.safe_dump(TEAM | paths))
    jobs = {
        "a": {"spark": {"spark.sql.shuffle.partitions": 2, "spark.sql.autoBroadcastJoinThreshold": -1}},
        "b": {"spark": {"spark.sql.shuffle.partitions": 3}},
        "lost": {"output": {"path": "out"}},
    }
    for name, keys in jobs.items():
        (folder / f"conf/experiments/{name}.yaml").write_text(yaml.safe_dump({"extends": "../team.yaml"} | keys))
    shutil.make_archive(folder / "conf", "zip", folder / "conf")
    (settings / "spark-defaults.conf").write_text(
        f"spark.yarn.jars local:{jars}/*\nspark.yarn.appMasterEnv.PYSPARK_PYTHON {sys.executable}\n"
        "spark.hadoop.net.topology.node.switch.mapping.impl org.apache.hadoop.net.ScriptBasedMapping\n"
        "spark.executor.instances 1\nspark.ui.enabled false\nspark.shuffle.io.maxRetries 0\n"
        "spark.yarn.appMasterEnv.SPARK_LOCAL_IP 127.0.0.1\nspark.executorEnv.SPARK_LOCAL_IP 127.0.0.1\n"
    )
    wait_for(lambda: "ready" in servers.text("yarn.out") or 'thread "main"' in servers.text("yarn.err"), "YARN")
    assert "ready" in servers.text("yarn.out"), servers.text("yarn.err")[-3000:]
    shutil.copy(settings / "yarn-site.xml", settings / "core-site.xml")
    env = {"HADOOP_CONF_DIR": str(settings), "SPARK_CONF_DIR": str(settings)}
    hdfs = ["java", "-cp", f"{settings}:{jars}/*", "org.apache.hadoop.fs.FsShell"]
    assert servers.run(*hdfs, "-put", "dyads.parquet", "units.parquet", "/")[0] == 0

    (command,) = (text for _, _, text in blocks("docs/deployment.md") if "--master yarn" in text)
    words = shlex.split(command.partition("\n")[2].replace("\\\n", ""))
    job = servers.start("job", [str(ROOT / word) if word.endswith(".py") else word for word in words], **env)

    def driver_log():
        return "".join(path.read_text(errors="replace") for path in folder.rglob("container_*_000001/std*"))

    wait_for(lambda: job.poll() is not None or "Summing the dyads" in driver_log(), "the scan", 400)
    assert job.poll() is None, re.findall(r".*(?:ERROR|Caused by).*", driver_log() + servers.text("job.err"))[:12]
    (executor,) = (p for p in cluster.children(recursive=True) if p.name() == "java" and "--executor-id" in p.cmdline())
    executor.kill()
    assert job.wait(400) != 0 and "FAILED" in servers.text("job.err")
    assert "would be inside the driver's container" in driver_log() and not psutil.pid_exists(executor.pid)

    assert servers.run(*hdfs, "-get", "/out", "fetched")[0] == 0, driver_log()[-3000:]
    stored, expected = (
        ds.read_results(folder / "fetched"),
        InMemory(["conditional/guarded"]).rows_of_frames(dyads, units, dyads[["x"]]),
    )
    names = ["effect", "effect_se"]
    assert_same_rows(stored[names].to_dict("records"), [{name: expected[0][name] for name in names}] * 2)
    lookups = [found["strategy"]["lookup"] for found in ds.read_diagnostics(folder / "fetched")["diagnostics"]]
    assert lookups == ["shuffle", "broadcast"]  # each job had its own settings
