"""Opening a Delta or Iceberg table at one version. Left alone, each query of a run could take a newer one."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.catalog import table_details
from dyadspark.engines.engine import Engine
from dyadspark.inputs.sql_text import backticked, dotted_name

TIME_TRAVEL = ("versionasof", "timestampasof", "snapshot-id", "as-of-timestamp", "tag")


def open_table(spark: SparkSession, name: str, options: Mapping[str, str]) -> tuple[DataFrame, str | None]:
    """With its version, as in `delta 7`, where it has one."""
    frame = spark.read.options(**options).table(name)
    kind = table_details(spark, name).get("Provider", "").lower() if dotted_name(name) else ""
    if kind not in ("delta", "iceberg"):
        return frame, None
    asked = {key.lower(): value for key, value in options.items()}
    if kind == "iceberg" and len(asked) == 1 and asked.get("versionasof", "").isdigit():
        version: str | None = asked["versionasof"]
    elif chosen := _chosen(kind, options):
        return frame, chosen
    elif (version := _newest(spark, kind, name, lambda: spark.table(f"{name}.refs"), asked)) is None:
        return frame, None
    if kind == "iceberg":  # on Spark 3.5 it takes no notice of the option
        frame = spark.sql(f"SELECT * FROM {name} VERSION AS OF {version}")
    else:
        frame = spark.read.options(**options, versionAsOf=version).table(name)
    return frame, f"{kind} {version}"


def open_path(spark: SparkSession, kind: str, path: str, options: Mapping[str, str]) -> tuple[DataFrame, str | None]:
    """The same for a table that is named by its folder, in any format."""

    def load(place: str = path, **more: str) -> DataFrame:
        return spark.read.format(kind).options(**options, **more).load(place)

    frame = load()
    _ = frame.schema
    if kind not in ("delta", "iceberg") or not Engine.of(spark).lists_once:
        return frame, None
    if chosen := _chosen(kind, options):
        return frame, chosen
    if (version := _newest(spark, kind, f"delta.{backticked(path)}", lambda: load(f"{path}#refs"), options)) is None:
        return frame, None
    option = "snapshot-id" if kind == "iceberg" and spark.version.startswith("3.") else "versionAsOf"
    return load(**{option: version}), f"{kind} {version}"


def _chosen(kind: str, options: Mapping[str, str]) -> str | None:
    return next((f"{kind} {value}" for key, value in options.items() if key.lower() in TIME_TRAVEL), None)


def _newest(
    spark: SparkSession, kind: str, name: str, refs: Callable[[], DataFrame], options: Mapping[str, str]
) -> str | None:
    """None for a table that has had no commit."""
    if kind == "delta":
        found = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").select("version")
    else:
        found = refs().where(F.col("name") == options.get("branch", "main")).select("snapshot_id")
    return next((str(row[0]) for row in found.take(1)), None)
