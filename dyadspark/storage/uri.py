"""Runs on any file system that Spark knows. Each is a file, or on Spark Connect a folder, that bears its id."""

from __future__ import annotations

import re
import secrets
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.sql import DataFrame, SparkSession

from dyadspark.engines.failures import ENGINE_ERRORS, diagnose, first_line
from dyadspark.engines.hadoop import hadoop_path
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.paths import literal_path
from dyadspark.storage.folders import FolderStore
from dyadspark.storage.record import KEYS, SCHEMAS, Day, Run
from dyadspark.storage.spark_rows import as_frame, column_list, dates_in, despite_reruns, to_pandas


class HadoopStore(FolderStore):
    def __init__(self, spark: Any, root: str) -> None:
        super().__init__(root.rstrip("/"))
        self._jvm, self._hadoop = spark._jvm, spark._jvm.org.apache.hadoop.fs
        self._path, self._new_array = self._hadoop.Path, spark.sparkContext._gateway.new_array
        with _refusing_output(self.root):
            self._system = hadoop_path(spark, self.root)[0]

    def check(self) -> None:
        with _refusing_output(self.root):
            self._system.create(probe := self._path(f"{self.root}/_check-{secrets.token_hex(8)}"), True).close()
            self._system.delete(probe, False)

    def names(self, folder: str) -> list[str]:
        with suppress(FileNotFoundError), _as_os_errors(self.root):
            found = self._system.listStatus(self._path(folder))
            # S3 gives an array of a subclass, for which Py4J would find no method.
            statuses = self._new_array(self._hadoop.FileStatus, len(found))
            self._jvm.System.arraycopy(found, 0, statuses, 0, len(found))
            # As one text, since each call into Java takes a tenth of a millisecond or more.
            listed = self._jvm.org.apache.commons.lang3.ArrayUtils.toString(self._hadoop.FileUtil.stat2Paths(statuses))
            return re.findall(r"/([^/]*?)(?:,(?=[\w+.-]+:/)|\}$)", listed)
        return []

    def content(self, path: str) -> bytes:
        with _as_os_errors(self.root):
            stream = self._system.open(self._path(path))
            try:
                return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
            finally:
                stream.close()

    def put(self, path: str, content: bytes, like: str | None) -> None:
        draft = self._path(f"{path.rpartition('/')[0]}/.{secrets.token_hex(8)}.tmp")
        stream = self._system.create(draft, True)
        try:
            if like:
                with suppress(Py4JJavaError):  # it has gone, or the store has no permissions
                    self._system.setPermission(draft, self._system.getFileStatus(self._path(like)).getPermission())
            stream.write(bytearray(content))
        finally:
            stream.close()
        if like == path:  # HDFS renames onto no file
            self.delete(path)
        if not self._system.rename(draft, self._path(path)):
            raise DyadsparkError(f"cannot rename {draft}. Earlier runs were left as they are.")

    def delete(self, path: str, older_than: float | None = None) -> None:
        with suppress(FileNotFoundError), _as_os_errors(self.root):
            place = self._path(path)
            if (
                older_than is None
                or time.time() - self._system.getFileStatus(place).getModificationTime() / 1000 > older_than
            ):
                self._system.delete(place, False)


class ConnectStore:
    """Spark Connect can neither name nor delete a file, so replaced runs stay there, unread."""

    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark, self._root = spark, root.rstrip("/")

    def check(self) -> None:
        with _refusing_output(self._root):
            self._spark.range(0, 1, 1, 1).write.parquet(f"{self._root}/_check/{secrets.token_hex(8)}")

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        reader = self._spark.read.schema("run_id STRING").option("recursiveFileLookup", "true")
        found = self._read(reader, f"{dataset}/{run.folder}", lambda frame: frame.select("run_id").collect(), [])
        return Counter(row["run_id"] for row in found)

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        as_frame(self._spark, rows.drop_columns(KEYS)).write.parquet(
            f"{self._root}/{dataset}/{run.folder}/{run.run_id}"
        )

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None:
        return None

    def dates(self, dataset: str, experiment: str | None) -> dict[str, list[str]]:
        return self._read(self._reader(dataset), dataset, lambda frame: dates_in(frame, experiment), {})

    def read(self, dataset: str, experiment: str | None, days: Collection[Day] | None = None) -> pd.DataFrame:
        rows = self._read(
            self._reader(dataset), dataset, lambda frame: to_pandas(frame, dataset, experiment, days), None
        )
        if rows is None and days is None:
            raise InputError(f"{self._root} has no {dataset} folder. Give the path that was the job's output.")
        return SCHEMAS[dataset].empty_table().to_pandas() if rows is None else rows

    def write_report(self, run: Run, page: str) -> str:
        folder = f"{self._root}/reports/{run.folder}"
        as_frame(self._spark, pa.table({"page": [page]})).write.mode("overwrite").text(folder)
        return f"{folder} (Spark names it part-*.txt; open it as .html)"

    def _reader(self, dataset: str) -> Any:
        return self._spark.read.schema(column_list(SCHEMAS[dataset]))

    def _read(self, reader: Any, folder: str, take: Callable[[DataFrame], Any], if_absent: Any) -> Any:
        try:
            return despite_reruns(lambda: take(reader.parquet(literal_path(f"{self._root}/{folder}"))))
        except ENGINE_ERRORS as error:
            if "PATH_NOT_FOUND" in str(error) or "No files found" in str(error):
                return if_absent
            raise InputError(
                f"cannot read {self._root}/{folder}. {first_line(error)} Remove any file there that is damaged."
            ) from None


@contextmanager
def _refusing_output(root: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each file system fails with a Java error of its own
        advice = diagnose(error, "Check the address, the credentials and their right to write.")
        raise InputError(f"output: Spark cannot write under {root}. {advice}") from None


@contextmanager
def _as_os_errors(root: str) -> Iterator[None]:
    """Only for a file that is gone or spoilt. A store that is out of reach must fail the run."""
    try:
        yield
    except Py4JJavaError as error:
        if re.search("FileNotFound|NoSuchFile|RemoteFileChanged", str(error)):
            raise FileNotFoundError from None
        if re.search("ChecksumException|EOFException|BlockMissing", str(error)):
            raise OSError(first_line(error)) from None
        advice = diagnose(error, "Check the address and the credentials.")
        raise InputError(f"output: Spark cannot read {root}. {advice}") from None
