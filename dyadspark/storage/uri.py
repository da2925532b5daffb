"""Runs on any file system that Spark knows. Each is a file, or on Spark Connect a folder, that bears its id."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import ENGINE_ERRORS, diagnose, first_line
from dyadspark.engines.hadoop import hadoop_path
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.paths import literal_path
from dyadspark.storage.record import KEYS, SCHEMAS, Run, as_parquet
from dyadspark.storage.spark_rows import as_frame, column_list, despite_reruns, to_pandas


class UriStore:
    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark, self._root = spark, root.rstrip("/")
        # Spark Connect can neither name nor delete a file, so replaced runs stay there, unread.
        self._has_hadoop = Engine.of(spark).has_jvm

    def check(self) -> None:
        probe = f"{self._root}/_check/{secrets.token_hex(8)}"
        try:
            if self._has_hadoop:
                files, path = hadoop_path(self._spark, probe.replace("/_check/", "/_check-"))
                files.create(path, True).close()
                files.delete(path, False)
            else:
                self._spark.range(0, 1, 1, 1).write.parquet(probe)
        except Exception as error:  # each file system fails with a Java error of its own
            raise InputError(
                f"output: Spark cannot write under {self._root}. "
                + diagnose(error, "Check the address, the credentials and their right to write.")
            ) from None

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        return Counter(row["run_id"] for row in self._stored(dataset, run, "run_id"))

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        place = f"{self._root}/{dataset}/{run.folder}/{run.run_id}"
        if not self._has_hadoop:
            as_frame(self._spark, rows.drop_columns(KEYS)).write.parquet(place)
            return
        draft = f"{self._root}/{dataset}/{run.folder}/.{run.run_id}.tmp"
        self._write(draft, as_parquet(rows))
        files, path = hadoop_path(self._spark, draft)
        if not files.rename(path, hadoop_path(self._spark, f"{place}.parquet")[1]):
            raise DyadsparkError(f"cannot rename {draft}. Earlier runs were left as they are.")

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None:
        if not (self._has_hadoop and run_ids):
            return
        spark: Any = self._spark
        stored = self._stored(dataset, run, "run_id", "_metadata.file_path")
        for uri in {row["file_path"] for row in stored if row["run_id"] in run_ids}:
            files, path = hadoop_path(self._spark, spark._jvm.java.net.URI(uri))
            files.delete(path, False)

    def has(self, dataset: str) -> bool:
        if self._has_hadoop:
            files, path = hadoop_path(self._spark, f"{self._root}/{dataset}")
            return files.exists(path)
        return bool(self._rows_under(dataset, lambda frame: frame.take(1)))

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame:
        reader, folder = self._spark.read.schema(column_list(SCHEMAS[dataset])), literal_path(f"{self._root}/{dataset}")
        try:
            return despite_reruns(lambda: to_pandas(reader.parquet(folder), dataset, experiment))
        except ENGINE_ERRORS as error:
            raise InputError(
                f"cannot read the {dataset} under {self._root}. {first_line(error)} Give the job's output path."
            ) from None

    def write_report(self, run: Run, page: str) -> str:
        folder = f"{self._root}/reports/{run.folder}"
        if not self._has_hadoop:
            as_frame(self._spark, pa.table({"page": [page]})).write.mode("overwrite").text(folder)
            return f"{folder} (Spark names it part-*.txt; open it as .html)"
        self._write(place := f"{self._root}/{run.report}", page.encode())
        return place

    def _stored(self, dataset: str, run: Run, *columns: str) -> list[Any]:
        return self._rows_under(f"{dataset}/{run.folder}", lambda frame: frame.select(*columns).collect())

    def _rows_under(self, folder: str, take: Callable[[DataFrame], list[Any]]) -> list[Any]:
        reader = self._spark.read.schema("run_id STRING").option("recursiveFileLookup", "true")
        try:
            return despite_reruns(lambda: take(reader.parquet(literal_path(f"{self._root}/{folder}"))))
        except ENGINE_ERRORS as error:
            if "PATH_NOT_FOUND" in str(error) or "No files found" in str(error):
                return []
            raise

    def _write(self, uri: str, content: bytes) -> None:
        files, path = hadoop_path(self._spark, uri)
        stream = files.create(path, True)
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()
