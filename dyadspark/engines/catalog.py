"""What the catalog says of a table."""

from __future__ import annotations

from pyspark.sql import SparkSession


def table_details(spark: SparkSession, table: str) -> dict[str, str]:
    """Such as its `Provider` and `Location`. They come after the columns, and so win over one of the same name."""
    return {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {table}").collect()}


def table_format(spark: SparkSession, table: str) -> str:
    """Such as `parquet` or `delta`. Empty where the catalog names none."""
    return table_details(spark, table).get("Provider", "").lower()
