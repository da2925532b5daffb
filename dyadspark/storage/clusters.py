"""Writing each unit's cluster, without collecting them."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import ENGINE_ERRORS
from dyadspark.errors import InputError
from dyadspark.inputs.paths import is_uri, literal_path
from dyadspark.storage.local import LocalStore

_EXACT_CSV = {"header": "true", "escape": '"', "ignoreLeadingWhiteSpace": "false", "ignoreTrailingWhiteSpace": "false"}


@dataclass(frozen=True)
class ClusterFile:
    """One local file, a folder under a URI, or a table."""

    path: str | None
    table: str | None
    overwrite: bool

    def check(self, spark: SparkSession) -> None:
        """Before the scan, so that it is not in vain."""
        if self.path and not is_uri(self.path):
            if not self.path.lower().endswith((".csv", ".parquet")) or os.path.isdir(self.path):
                raise InputError(f"--output is {self.path}; give a file's name that ends in .csv or .parquet.")
            if not Engine.of(spark).is_local:
                raise InputError("--output: a cluster's executors cannot write a local file. Give a URI, or --table.")
            LocalStore(os.path.dirname(self.path)).check()
        if not self.overwrite and self._exists(spark):
            raise self._refusal()

    def write(self, clusters: DataFrame) -> None:
        writer = clusters.write.mode("overwrite" if self.overwrite else "errorifexists")
        if self.path is None:
            writer.saveAsTable(str(self.table))
        elif not is_uri(self.path):
            self._write_locally(clusters, Path(self.path))
        elif self.path.lower().rstrip("/").endswith(".csv"):
            writer.options(**_EXACT_CSV).csv(self.path)
        else:
            writer.parquet(self.path)

    def _exists(self, spark: SparkSession) -> bool:
        if self.path is None:
            return spark.catalog.tableExists(str(self.table))
        if not is_uri(self.path):
            return os.path.lexists(self.path)
        try:
            return bool(spark.read.format("binaryFile").load(literal_path(self.path)).columns)
        except ENGINE_ERRORS:
            return False

    def _write_locally(self, clusters: DataFrame, path: Path) -> None:
        """The engine writes parts, which are joined a batch at a time. The file then appears whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as parts, tempfile.TemporaryDirectory(".tmp", ".", path.parent) as drafts:
            clusters.write.parquet(f"file://{parts}/clusters")
            files = [pq.ParquetFile(file) for file in sorted(Path(parts).glob("clusters/[!._]*.parquet"))]
            kind = pa.int64() if clusters.dtypes[0][1] == "bigint" else pa.string()
            schema, draft = pa.schema([("unit", kind), ("cluster", kind)]), Path(drafts, path.name)
            with (pacsv.CSVWriter if path.suffix.lower() == ".csv" else pq.ParquetWriter)(draft, schema) as writer:
                for batch in (batch for file in files for batch in file.iter_batches()):
                    writer.write_table(pa.Table.from_batches([batch]).cast(schema))
            if not self.overwrite and os.path.lexists(path):
                raise self._refusal()
            os.replace(draft, path)

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.path or self.table} exists, and a running experiment may depend on it. "
            "Choose another name, or add --overwrite."
        )
