"""Opening a Delta or Iceberg table at one version. Left alone, each query of a run could take a newer one."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.catalog import table_format
from dyadspark.engines.engine import Engine, setting
from dyadspark.inputs.sql_text import backticked, dotted_name
from dyadspark.log import log

TIME_TRAVEL = ("versionasof", "timestampasof", "snapshot-id", "as-of-timestamp", "tag")
_PART_OF_A_TABLE = re.compile(r"[.#]`?(branch|tag|snapshot_id|at_timestamp)_[^./]*$")
# Reads the table with these options or, where a name is given, that one of its metadata tables.
Load = Callable[[Mapping[str, str], str], DataFrame]


def open_table(spark: SparkSession, name: str, options: Mapping[str, str]) -> tuple[DataFrame, str | None]:
    """With its version, as in `delta 7`, where it has one."""
    frame = spark.read.options(**options).table(name)
    is_whole = len(parts := dotted_name(name) or ()) in (1, 2) or (parts and not _PART_OF_A_TABLE.search(name))
    kind = table_format(spark, name) if is_whole else ""
    if kind not in ("delta", "iceberg"):
        return frame, None
    return _pinned(
        spark,
        kind,
        name,
        options,
        lambda own, part: spark.read.options(**own).table(name + (f".{part}" if part else "")),
    )


def open_path(spark: SparkSession, kind: str, path: str, options: Mapping[str, str]) -> tuple[DataFrame, str | None]:
    """The same for a table that is named by its folder, in any format."""

    def load(own: Mapping[str, str], part: str) -> DataFrame:
        return spark.read.format(kind).options(**own).load(path + (f"#{part}" if part else ""))

    frame = load(options, "")
    _ = frame.schema
    if kind not in ("delta", "iceberg") or not Engine.of(spark).lists_once or _PART_OF_A_TABLE.search(path):
        return frame, None
    return _pinned(spark, kind, f"delta.{backticked(path)}", options, load)


def _pinned(
    spark: SparkSession, kind: str, name: str, options: Mapping[str, str], load: Load
) -> tuple[DataFrame, str | None]:
    """A table that has had no commit has no version."""
    own = {key.lower(): value for key, value in options.items()}
    is_asked = bool(own.keys() & TIME_TRAVEL)
    if not is_asked:
        if why := _why_not_pinned(spark, kind, own):
            return _unpinned(load(options, ""), why)
        if kind == "delta":
            newest = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").select("version")
        else:
            newest = load({}, "refs").where(F.col("name") == own.pop("branch", "main")).select("snapshot_id")
        if not (found := newest.take(1)):
            return load(options, ""), None
        own["versionasof"] = str(found[0][0])
    version = next(own[key] for key in TIME_TRAVEL if key in own)
    if kind == "iceberg" and not Engine.of(spark).passes_time_travel:
        own = _in_icebergs_words(spark, own)
    pinned = load(own, "")
    # A snapshot has the columns of its own time, and Iceberg changes those with no new snapshot.
    if kind == "iceberg" and not is_asked and (current := load(options, "")).dtypes != pinned.dtypes:
        return _unpinned(current, "its columns have changed since its last write")
    return pinned, f"{kind} {version}"


def _why_not_pinned(spark: SparkSession, kind: str, options: Mapping[str, str]) -> str | None:
    if kind == "delta":  # DESCRIBE HISTORY takes no options
        return "its options have credentials" if any(key.startswith(("fs.", "dfs.")) for key in options) else None
    if any(key.startswith(("start-", "end-")) for key in options):
        return "it is read incrementally"
    return "spark.wap.branch is set" if setting(spark, "spark.wap.branch", "") else None


def _unpinned(frame: DataFrame, why: str) -> tuple[DataFrame, None]:
    log.info("The table is not pinned at one version, as %s. A change during the run starts it again.", why)
    return frame, None


def _in_icebergs_words(spark: SparkSession, options: Mapping[str, str]) -> dict[str, str]:
    own = dict(options)
    if version := own.pop("versionasof", None):
        own["snapshot-id" if version.isdigit() else "tag"] = version
    if time := own.pop("timestampasof", None):
        own["as-of-timestamp"] = str(spark.range(1).select(F.unix_millis(F.to_timestamp(F.lit(time)))).take(1)[0][0])
    return own
