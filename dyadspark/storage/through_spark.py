"""Runs on any file system that Spark knows, or in catalog tables. Both only append, then clear up."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import first_line
from dyadspark.errors import InputError
from dyadspark.inputs.frames import from_arrow
from dyadspark.storage.record import KEYS, MAX_HISTORY_ROWS, SCHEMAS, Run


class UriStore:
    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark, self._root = spark, root.rstrip("/")

    def check(self) -> None:
        try:
            self._hadoop(self._root)
        except Exception as error:  # each file system fails with a Java error of its own
            raise InputError(f"output: Spark cannot reach {self._root}. {first_line(error)}") from None

    def earlier(self, dataset: str, run: Run) -> list[Any]:
        files, folder = self._hadoop(f"{self._root}/{dataset}/{run.folder}")
        listed = [status.getPath() for status in files.listStatus(folder)] if files and files.exists(folder) else []
        return [path for path in listed if path.getName().endswith(".parquet")]

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        # One file, so that it appears whole or not at all.
        writer = from_arrow(self._spark, rows.drop_columns(KEYS)).coalesce(1).write.mode("append")
        writer.parquet(f"{self._root}/{dataset}/{run.folder}")

    def remove(self, dataset: str, earlier: list[Any]) -> None:
        files, _ = self._hadoop(self._root)
        for path in earlier:
            files.delete(path, False)

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame:
        schema = from_arrow(self._spark, SCHEMAS[dataset].empty_table()).schema
        try:
            return _collect(self._spark.read.schema(schema).parquet(f"{self._root}/{dataset}"), dataset, experiment)
        except PySparkException as error:
            raise InputError(f"cannot read the {dataset} under {self._root}. {first_line(error)}") from None

    def write_report(self, run: Run, page: str) -> str:
        folder = f"{self._root}/reports/{run.folder}"
        files, path = self._hadoop(f"{folder}/report.html")
        if files is None:
            from_arrow(self._spark, pa.table({"page": [page]})).coalesce(1).write.mode("overwrite").text(folder)
            return f"{folder} (Spark names it part-*.txt; open it as .html)"
        stream = files.create(path, True)
        try:
            stream.write(bytearray(page.encode()))
        finally:
            stream.close()
        return f"{folder}/report.html"

    def _hadoop(self, uri: str) -> tuple[Any, Any]:
        """Hadoop's file system and path. Spark Connect has neither, so replaced runs stay there, unread."""
        if not Engine.of(self._spark).has_jvm:
            return None, None
        spark: Any = self._spark
        path = spark._jvm.org.apache.hadoop.fs.Path(uri)
        return path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), path


class TableStore:
    def __init__(self, spark: SparkSession, table: str) -> None:
        self._spark = spark
        self._tables = {"results": table, "diagnostics": re.sub(r"(`?)$", r"_diagnostics\1", table, count=1)}

    def check(self) -> None:
        for dataset, table in self._tables.items():
            database = re.sub(r"(^|\.)(\w+|`[^`]+`)$", "", table)
            if database and not self._spark.catalog.databaseExists(database):
                raise InputError(f"output.table: there is no database {database}. Create it first.")
            if self._spark.catalog.tableExists(table) and set(self._spark.table(table).columns) != set(
                SCHEMAS[dataset].names
            ):
                raise InputError(f"output.table: {table} exists with other columns. Choose another name.")

    def earlier(self, dataset: str, run: Run) -> list[str]:
        if not self._spark.catalog.tableExists(self._tables[dataset]):
            return []
        same_day = (F.col("experiment") == run.experiment) & (F.col("run_date") == run.run_date)
        ours = F.col("run_id").rlike(r"^[\w-]+\z")
        found = self._spark.table(self._tables[dataset]).where(same_day & ours).select("run_id").distinct()
        return [run_id for (run_id,) in found.collect()]

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        writer = from_arrow(self._spark, rows).coalesce(1).write.mode("append")
        writer.partitionBy("run_id").saveAsTable(self._tables[dataset])

    def remove(self, dataset: str, earlier: list[str]) -> None:
        table = self._tables[dataset]
        for run_id in earlier:
            try:
                self._spark.sql(f"DELETE FROM {table} WHERE run_id = '{run_id}'").collect()
            except PySparkException:  # only table formats such as Delta and Iceberg can delete rows
                self._spark.sql(f"ALTER TABLE {table} DROP IF EXISTS PARTITION (run_id = '{run_id}')").collect()

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame:
        try:
            return _collect(self._spark.table(self._tables[dataset]), dataset, experiment)
        except PySparkException as error:
            raise InputError(f"cannot read {self._tables[dataset]}. {first_line(error)}") from None

    def write_report(self, run: Run, page: str) -> None:
        return None


def _collect(frame: DataFrame, dataset: str, experiment: str | None) -> pd.DataFrame:
    if experiment is not None:
        frame = frame.where(F.col("experiment") == experiment)
    rows = [row.asDict() for row in frame.limit(MAX_HISTORY_ROWS + 1).collect()]
    return pa.Table.from_pylist(rows, SCHEMAS[dataset]).to_pandas()
