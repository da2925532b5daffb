"""What a session can do. No other module asks which engine, version or client it has."""

from __future__ import annotations

import re
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import pyspark
from pyspark.sql import SparkSession

ENGINE_KEY, FALLBACK_KEY = "spark.dyadspark.engine", "spark.dyadspark.fallback"
PARTITIONS_KEY = "spark.dyadspark.partitions"
# A broadcast may take this share of the smaller of the driver's and an executor's heap, up to a ceiling.
HEAP_SHARE = 1 / 16
MOST_BROADCAST_BYTES = 2**30
_sail_versions: WeakKeyDictionary[SparkSession, str | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class Engine:
    name: str  # spark or sail
    version: str
    has_spark_behind: bool  # what this engine refuses is begun again on Spark
    has_jvm: bool  # in reach of this process, which on Spark Connect it is not
    broadcasts_arrays: bool  # a join can read a broadcast array without copying it for each row
    reads_faster_than_it_explodes: bool  # so both ends of a row are better read apart
    takes_hints: bool  # on how to join
    drops_useless_partial_sums: bool  # so asking for a sum before a shuffle costs nothing
    spills_slowly: bool  # so two passes that fit in memory beat one that does not
    reorders_filters: bool  # a later filter may run first, and meet rows that an earlier one removes
    wraps_integers: bool  # around, where ANSI mode would refuse the overflow
    broadcast_bytes: float
    keeps_by_checkpoint: bool  # and takes no notice of persist()
    checkpoints_to_folders: bool  # which Spark Connect does from 4.0
    resends_frames: bool  # one made in memory goes along with every request, unless it is a view
    is_local: bool  # its tasks see this process's files
    reads_zstd: bool
    reads_arrow_types: bool  # such as nanoseconds, durations and categories in Parquet, and not their plain values
    reads_any_text: bool  # in any encoding, and with any line end
    takes_base_path: bool  # finds the partitions of files that are named one by one
    lists_any_folder: bool  # even one with partitions beside plain files
    lists_once: bool  # a frame keeps the files that its folder had when it was made
    passes_time_travel: bool  # hands the options versionAsOf and timestampAsOf to a table's catalog
    tells_jdbc_times_apart: bool  # those with a zone from those with none
    escapes_globs: bool
    names_files: bool  # a query can tell which file a row is from

    @classmethod
    def of(cls, spark: SparkSession) -> Engine:
        sail_version, is_ours = _sail_version(spark), setting(spark, ENGINE_KEY, "spark") == "sail"
        is_sail = sail_version is not None
        version = tuple(map(int, re.findall(r"\d+", spark.version)[:2]))
        has_jvm = "connect" not in type(spark).__module__
        return cls(
            name="sail" if is_sail else "spark",
            version=sail_version or spark.version,
            has_spark_behind=is_sail and setting(spark, FALLBACK_KEY, "") == "spark",
            has_jvm=has_jvm,
            is_local=is_ours or (has_jvm and setting(spark, "spark.master", "").startswith("local")),
            keeps_by_checkpoint=is_ours,
            checkpoints_to_folders=has_jvm or (version >= (4, 0) and not pyspark.__version__.startswith("3.")),
            resends_frames=is_ours,
            reads_zstd=is_sail or version >= (4, 1),
            reads_arrow_types=is_sail,
            reads_any_text=not is_sail,
            takes_base_path=not is_sail,
            lists_any_folder=not is_sail,
            lists_once=not is_sail,
            passes_time_travel=version >= (4, 0),
            tells_jdbc_times_apart=version >= (4, 0),
            escapes_globs=not is_sail,
            names_files=not is_sail,
            wraps_integers=is_sail or setting(spark, "spark.sql.ansi.enabled", "false").lower() != "true",
            broadcasts_arrays=not is_sail,
            reads_faster_than_it_explodes=is_sail,
            takes_hints=not is_sail,
            drops_useless_partial_sums=is_sail,
            spills_slowly=is_sail,
            reorders_filters=is_sail,
            broadcast_bytes=float("inf") if is_sail else _broadcast_bytes(spark),  # Sail holds the only copy
        )


def leaks_by_expression(spark: SparkSession) -> bool:
    """Sail 0.7 never frees about 40 kB for each text of SQL that it parses, however short. This is quick to ask."""
    return _sail_version(spark) is not None


def shuffle_partitions(spark: SparkSession) -> int | None:
    """Where a shuffle has to be told its number. Sail would take too few, and then deal the rows out anew."""
    return int(setting(spark, PARTITIONS_KEY, "0")) or None


def _sail_version(spark: SparkSession) -> str | None:
    """A Sail server gives a Spark version as its own, but `version()` tells: Spark's has a revision after it."""
    if spark not in _sail_versions:
        said = spark.sql("SELECT version()").collect()[0][0] if "connect" in type(spark).__module__ else spark.version
        _sail_versions[spark] = None if " " in said or said == spark.version else said
    return _sail_versions[spark]


def _broadcast_bytes(spark: SparkSession) -> float:
    if setting(spark, "spark.sql.autoBroadcastJoinThreshold", "").startswith("-"):
        return 0
    heaps = ["spark.driver.memory"]
    if not re.match(r"local(\[|$)", setting(spark, "spark.master", "")):
        heaps.append("spark.executor.memory")
    return min(HEAP_SHARE * min(_bytes(setting(spark, key, "1g")) for key in heaps), MOST_BROADCAST_BYTES)


def setting(spark: SparkSession, key: str, default: str) -> str:
    """Only SQL settings have a default of Spark's own, which passing one would hide.

    The others are asked with one, as PySpark's error for an unset key is a cycle that holds every caller's frames.
    """
    try:
        return (spark.conf.get(key) if key.startswith("spark.sql.") else spark.conf.get(key, None)) or default
    except Exception:  # it has no value, or a managed platform hides it, each with an error of its own
        return default


def _bytes(size: str) -> int:
    match = re.fullmatch(r"(\d+)([kmgt]?)b?", size.strip().lower())
    return int(match[1]) * 1024 ** (1 + "kmgt".index(match[2] or "m")) if match else 2**30
