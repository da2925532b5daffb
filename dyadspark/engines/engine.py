"""What a session can do. No other module asks which engine, version or client it has."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

ENGINE_KEY = "spark.dyadspark.engine"
# A broadcast may take this share of the smaller of the driver's and an executor's heap, up to a ceiling.
HEAP_SHARE = 1 / 16
MOST_BROADCAST_BYTES = 2**30


@dataclass(frozen=True)
class Engine:
    name: str  # spark or sail
    has_jvm: bool  # in reach of this process, which on Spark Connect it is not
    has_scalar_subqueries: bool
    drops_useless_partial_sums: bool  # so asking for a sum before a shuffle costs nothing
    reorders_filters: bool  # a later filter may run first, and meet rows that an earlier one removes
    broadcast_bytes: float

    @classmethod
    def of(cls, spark: SparkSession) -> Engine:
        is_sail = _setting(spark, ENGINE_KEY, "spark") == "sail"
        is_spark_4 = hasattr(DataFrame, "scalar") and not spark.version.startswith("3.")
        return cls(
            name="sail" if is_sail else "spark",
            has_jvm="connect" not in type(spark).__module__,
            has_scalar_subqueries=is_spark_4 and not is_sail,
            drops_useless_partial_sums=is_sail,
            reorders_filters=is_sail,
            broadcast_bytes=float("inf") if is_sail else _broadcast_bytes(spark),  # Sail holds the only copy
        )


def _broadcast_bytes(spark: SparkSession) -> float:
    if _setting(spark, "spark.sql.autoBroadcastJoinThreshold", "").startswith("-"):
        return 0
    heaps = ["spark.driver.memory"]
    if not re.match(r"local(\[|$)", _setting(spark, "spark.master", "")):
        heaps.append("spark.executor.memory")
    return min(HEAP_SHARE * min(_bytes(_setting(spark, key, "1g")) for key in heaps), MOST_BROADCAST_BYTES)


def _setting(spark: SparkSession, key: str, default: str) -> str:
    try:
        return spark.conf.get(key, None) or default
    except Exception:  # managed platforms hide some settings, each with an error of its own
        return default


def _bytes(size: str) -> int:
    match = re.fullmatch(r"(\d+)([kmgt]?)b?", size.strip().lower())
    return int(match[1]) * 1024 ** (1 + "kmgt".index(match[2] or "m")) if match else 2**30
