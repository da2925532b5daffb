"""Runs in catalog tables, with one partition for each run."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.catalog import table_details, table_format
from dyadspark.engines.engine import setting
from dyadspark.engines.failures import ENGINE_ERRORS, first_line
from dyadspark.engines.submitted import is_on_databricks
from dyadspark.errors import InputError, fault
from dyadspark.inputs.sql_text import dotted_name
from dyadspark.storage.record import ADDED_COLUMNS, SCHEMAS, Day, Run
from dyadspark.storage.spark_rows import (
    Found,
    as_frame,
    column_list,
    dates_in,
    despite_conflicts,
    despite_reruns,
    to_pandas,
)

# Tables of these formats are bare files, and all writers to one of them share its `_temporary` folder.
_FILE_FORMATS = ("parquet", "orc")


class TableStore:
    def __init__(self, spark: SparkSession, table: str) -> None:
        self._spark = spark
        if not (parts := dotted_name(table)):
            raise InputError(f"the table is {table!r}, which is not a table's name. Write one such as db.results.")
        self._database = table[: parts[-1].start].removesuffix(".")
        stem, end = (table[:-1], "`") if parts[-1].kind == "IDENTIFIER" else (table, "")
        self._tables = {dataset: f"{stem}_{dataset}{end}" for dataset in SCHEMAS} | {"results": table}

    def check(self) -> None:
        if self._database and not self._spark.catalog.databaseExists(self._database):
            raise InputError(fault("output.table", f": there is no database {self._database}. Create it first."))
        self._refuse_delta_on_s3()
        self._refuse_hadoop_catalog_on_s3()
        for dataset, table in self._tables.items():
            if not self._spark.catalog.tableExists(table):
                continue
            if not set(self._fresh(dataset).columns) ^ set(SCHEMAS[dataset].names) <= set(ADDED_COLUMNS):
                raise InputError(f"output.table: {table} exists with other columns. Choose another name.")

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        if not self._spark.catalog.tableExists(self._tables[dataset]):
            return {}
        same_day = (F.col("experiment") == run.experiment) & (F.col("run_date") == run.run_date)
        ours = F.col("run_id").rlike(r"^[\w-]+\z")
        counts = despite_reruns(lambda: self._fresh(dataset).where(same_day & ours).groupBy("run_id").count().collect())
        return {row["run_id"]: row["count"] for row in counts}

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        table, frame = self._tables[dataset], as_frame(self._spark, rows)
        self._create(dataset)
        self._migrate(dataset)
        details = table_details(self._spark, table)
        provider = details.get("Provider", "").lower()
        if provider not in _FILE_FORMATS:
            despite_conflicts(lambda: frame.select(*self._fresh(dataset).columns).write.insertInto(table))
            return
        frame.drop("run_id").write.format(provider).save(f"{details['Location']}/run_id={run.run_id}")
        self._spark.sql(f"ALTER TABLE {table} ADD IF NOT EXISTS PARTITION (run_id = '{run.run_id}')").collect()

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None:
        table = self._tables[dataset]
        deletes_rows = run_ids and table_format(self._spark, table) not in (*_FILE_FORMATS, "hive")
        for run_id in run_ids:
            statement = f"ALTER TABLE {table} DROP IF EXISTS PARTITION (run_id = '{run_id}')"
            statement = f"DELETE FROM {table} WHERE run_id = '{run_id}'" if deletes_rows else statement
            despite_conflicts(partial(self._spark.sql, statement))

    def has(self, dataset: str) -> bool:
        return self._spark.catalog.tableExists(self._tables[dataset])

    def dates(self, dataset: str, experiment: str | None) -> dict[str, list[str]]:
        return self._read(dataset, lambda frame: dates_in(frame, experiment)) if self.has(dataset) else {}

    def read(self, dataset: str, experiment: str | None, days: Collection[Day] | None = None) -> pd.DataFrame:
        return self._read(dataset, lambda frame: to_pandas(frame, dataset, experiment, days))

    def _read(self, dataset: str, take: Callable[[DataFrame], Found]) -> Found:
        try:
            return despite_reruns(lambda: take(self._fresh(dataset)))
        except ENGINE_ERRORS as error:
            raise InputError(
                f"cannot read {self._tables[dataset]}. {first_line(error)} Use a session with the job's catalog: "
                "one with Hive support and, for a local job, started in the folder where the job ran."
            ) from None

    def write_report(self, run: Run, page: str) -> None:
        return None

    def _provider(self) -> str:
        """That of the results, or else the catalog's own format, or else the session's default."""
        if self.has("results"):
            return table_format(self._spark, self._tables["results"])
        catalog = setting(self._spark, self._catalog_key(), "")
        own = (kind for kind in ("iceberg", "delta") if kind in catalog.lower())
        return next(own, setting(self._spark, "spark.sql.sources.default", ""))

    def _catalog_key(self) -> str:
        """How the settings of the tables' catalog begin."""
        first, *rest = (part.value for part in dotted_name(self._tables["results"]) or ())
        is_named = rest and setting(self._spark, f"spark.sql.catalog.{first}", "")
        return f"spark.sql.catalog.{first if is_named else self._spark.catalog.currentCatalog()}"

    def _refuse_hadoop_catalog_on_s3(self) -> None:
        """Iceberg commits there by a rename, which an object store lets two writers both win."""
        key = self._catalog_key()
        kind, maker, place, lock = (
            setting(self._spark, f"{key}.{name}", "") for name in ("type", "catalog-impl", "warehouse", "lock-impl")
        )
        if (kind.lower() == "hadoop" or maker.endswith("HadoopCatalog")) and place.startswith("s3") and not lock:
            raise InputError(
                "output.table: Iceberg's Hadoop catalog on S3 can lose a commit when two runs overlap. Use a Hive, "
                f"Glue, JDBC or REST catalog, set {key}.lock-impl, or use output.path."
            )

    def _refuse_delta_on_s3(self) -> None:
        """There two drivers can each write the same commit, and one is lost. Databricks guards against that itself."""
        if is_on_databricks() or self._provider() != "delta":
            return
        if self.has("results"):
            place = table_details(self._spark, self._tables["results"]).get("Location", "")
        else:
            place = self._spark.catalog.getDatabase(self._database or self._spark.catalog.currentDatabase()).locationUri
        key = f"spark.delta.logStore.{place.partition(':')[0]}.impl"
        if place.startswith("s3") and not (
            setting(self._spark, key, "") or setting(self._spark, "spark.delta.logStore.class", "")
        ):
            raise InputError(
                f"output.table: Delta on S3 can lose a commit when two runs overlap. Set {key} to a shared log store, "
                "or to io.delta.storage.S3SingleDriverLogStore if no two ever do. Or use output.path."
            )

    def _fresh(self, dataset: str) -> DataFrame:
        with suppress(Exception):  # serverless platforms refuse this, and keep their tables fresh themselves
            self._spark.catalog.refreshTable(self._tables[dataset])
        return self._spark.table(self._tables[dataset])

    def _create(self, dataset: str) -> None:
        table = self._tables[dataset]
        if self._spark.catalog.tableExists(table):
            return
        using = (
            f"USING {provider}" if (provider := self._provider()) else ""
        )  # a platform that hides the setting applies its own
        columns = column_list(SCHEMAS[dataset])
        try:
            self._spark.sql(f"CREATE TABLE {table} ({columns}) {using} PARTITIONED BY (run_id)").collect()
        except ENGINE_ERRORS:
            if not self._spark.catalog.tableExists(table):  # else another run has just made it
                raise

    def _migrate(self, dataset: str) -> None:
        """One change to the catalog, and none to any file, so a kill leaves the table whole in either format."""

        def missing() -> pa.Schema:
            present = self._fresh(dataset).columns
            return pa.schema([column for column in SCHEMAS[dataset] if column.name not in present])

        if not (columns := missing()):
            return
        try:
            self._spark.sql(f"ALTER TABLE {self._tables[dataset]} ADD COLUMNS ({column_list(columns)})").collect()
        except ENGINE_ERRORS as error:
            if missing():  # else another run has just added them
                raise InputError(
                    f"output.table: {self._tables[dataset]} needs the new columns {column_list(columns)}, and adding "
                    f"them failed. {first_line(error)} Have its owner add them."
                ) from None
