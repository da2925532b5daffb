"""Finding or starting a Spark session. Settings that the user gave, in any place, always win."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pyspark.sql import SparkSession

from dyadspark.engines.engine import setting
from dyadspark.engines.quiet import mute_version_notice, quiet_start
from dyadspark.engines.submitted import is_on_databricks, is_submitted
from dyadspark.errors import DyadsparkError
from dyadspark.log import log

HIVE = {"spark.sql.catalogImplementation": "hive"}  # a catalog that outlives the process
GIB = 2**30
MOST_HEAP_GIB = 16
BYTES_PER_PARTITION = 16 * 2**20
SMALL_INPUT_BYTES = 16 * 2**20
_JAVA_KEY = "spark.driver.extraJavaOptions"
_JAVA_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:+UseTransparentHugePages -XX:-DontCompileHugeMethods "
    "-XX:ReservedCodeCacheSize=1g"
)
_FLAG_SETTINGS = {
    "--master": "spark.master",
    "--driver-memory": "spark.driver.memory",
    "--driver-java-options": _JAVA_KEY,
}
_from_jobs: set[str] = set()  # under spark-submit, the settings that jobs gave


def get_session(settings: Mapping[str, str] | None = None, input_bytes: int | None = None) -> SparkSession:
    """The active session, untouched; or the one that the environment describes; or a local one."""
    active = SparkSession.getActiveSession()
    if active is not None:
        return active
    wanted = dict(settings or {})
    mute_version_notice()
    if is_submitted():
        submitted = _submitted_settings()
        wanted = {key: value for key, value in wanted.items() if key not in (*submitted, "spark.remote")}
        _from_jobs.update(wanted)
        # PySpark 4.3 does not take up spark-submit's --remote by itself.
        wanted |= {key: value for key, value in submitted.items() if key == "spark.remote"}
    if "SPARK_REMOTE" in os.environ:
        wanted["spark.remote"] = os.environ["SPARK_REMOTE"]
    if is_submitted() or "spark.remote" in wanted:
        # The heap is fixed by now. As a setting it would only mislead the budget for broadcasts.
        if wanted.pop("spark.driver.memory", None):
            log.warning("spark.driver.memory is ignored, as the driver is running. Give it to spark-submit.")
        return _build(wanted)
    _require_java()
    given = site_settings()
    master = given.get("spark.master") or wanted.get("spark.master") or "local"
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        wanted = local_settings() | _sized_to_input(input_bytes) | wanted
        if not master.startswith("local-cluster"):  # Spark makes its own secret only within one process
            wanted.setdefault("spark.authenticate", "true")
    wanted.setdefault("spark.app.name", "dyadspark")
    with quiet_start():
        return _build({key: value for key, value in wanted.items() if key not in given})


def apply_settings(spark: SparkSession, wanted: Mapping[str, str]) -> None:
    """For a session that is already running. Under spark-submit it is ours, and takes each job's settings in turn.

    YARN's cluster mode would allow no second one.
    """
    if is_submitted() and not is_on_databricks():
        of_the_command = _submitted_settings().keys() - _from_jobs
        wanted = {key: value for key, value in wanted.items() if key not in of_the_command}
        for key in _from_jobs:
            with suppress(Exception):  # it is fixed for the session's life
                spark.conf.unset(key)
        _from_jobs.update(wanted)
        for key, value in wanted.items():
            with suppress(Exception):
                spark.conf.set(key, value)
    ignored = [key for key, value in wanted.items() if setting(spark, key, "") != value and key not in HIVE]
    if ignored:
        log.warning(
            "The job's %s cannot be set, as the session is running. Give that to the cluster.", ", ".join(ignored)
        )


def local_settings() -> dict[str, str]:
    """Local Spark, sized to this machine. docs/contributing.md gives the reason for each."""
    heap_mib = max(1024, min(memory_bytes() // 2, MOST_HEAP_GIB * GIB) // 2**20)
    return {
        "spark.master": "local[*]",
        "spark.driver.memory": f"{heap_mib}m",
        _JAVA_KEY: _JAVA_OPTIONS,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.session.timeZone": "UTC",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.files.maxPartitionBytes": "64m",
        "spark.sql.codegen.maxFields": "400",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
        "spark.buffer.pageSize": "2m",
        "spark.shuffle.sort.bypassMergeThreshold": "64",
        "spark.shuffle.file.buffer": "128k",
        "spark.shuffle.checksum.enabled": "false",
        "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
        "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
    }


def _sized_to_input(input_bytes: int | None) -> dict[str, str]:
    if input_bytes is None:
        return {}
    # Few shuffle files are quick to write, and small hash tables quick to fill: this strikes the balance.
    cores = os.cpu_count() or 1
    partitions = min(max(input_bytes // BYTES_PER_PARTITION, cores), max(200, 4 * cores))
    settings = {
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.sql.adaptive.advisoryPartitionSizeInBytes": "8m",
    }
    if input_bytes < SMALL_INPUT_BYTES:
        # Such a job is over before the optimizing compiler has repaid its work.
        settings[_JAVA_KEY] = f"{_JAVA_OPTIONS} -XX:TieredStopAtLevel=1"
    return settings


def _build(settings: Mapping[str, str]) -> SparkSession:
    builder = SparkSession.builder
    for key, value in settings.items():
        builder = builder.config(key, value)
    return builder.getOrCreate()


def _submitted_settings() -> dict[str, str]:
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()  # attaches to spark-submit's JVM, whose settings SparkConf then shows
    return dict(SparkConf().getAll())


def site_settings() -> dict[str, str]:
    """What spark-defaults.conf and Spark's environment variables will set when the JVM starts."""
    given = {}
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    defaults = Path(folder, "spark-defaults.conf")
    if defaults.is_file():
        given = dict(re.findall(r"(?m)^\s*(spark\.[^\s=:]+)[ \t=:]*(.*?)\s*$", defaults.read_text()))
    for variable, key in (("MASTER", "spark.master"), ("SPARK_DRIVER_MEMORY", "spark.driver.memory")):
        if variable in os.environ:
            given[key] = os.environ[variable]
    words = [
        part
        for word in shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", ""))
        for part in (word.split("=", 1) if word.startswith("--") else [word])
    ]
    for flag, value in zip(words, words[1:], strict=False):
        if flag in ("--conf", "-c"):
            key, _, setting = value.partition("=")
            given[key] = setting
        elif flag in _FLAG_SETTINGS:
            given[_FLAG_SETTINGS[flag]] = value
    return given


def memory_bytes() -> int:
    """The machine's memory, or the container's limit where that is lower."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * GIB]
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if limit.is_file() and limit.read_text().strip().isdigit():
            sizes.append(int(limit.read_text()))
    return min(sizes)


def find_java() -> str | None:
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=os.path.join(home, "bin") if home else None)


def _require_java() -> None:
    if find_java() is None:
        home = os.environ.get("JAVA_HOME")
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise DyadsparkError(
            f"Spark needs Java 17 or later, and there is none {where}. Install it with "
            "`apt-get install openjdk-17-jre-headless` or `brew install openjdk@17`, or do without it: "
            'pip install ".[sail]", and name the engine sail.'
        )
