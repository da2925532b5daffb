"""Looking at files: on this machine directly, and elsewhere through Spark, since only it knows the file system."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol
from urllib.parse import unquote

from dyadspark.engines.hadoop import hadoop_path
from dyadspark.errors import InputError
from dyadspark.inputs.paths import is_uri, literal_path, without_scheme

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame, SparkSession

HEAD_BYTES = 2**17
HEAD_LINES = 2_000
MOST_FILES = 2_000_000
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_MAGIC = {b"\x1f\x8b": ".gz", b"\x28\xb5\x2f\xfd": ".zst"}
# A table's log says which of its files count. Read bare, they would bring back old and deleted rows.
TABLE_MARKS = {
    "Delta": "_delta_log/*.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Iceberg": "metadata/*.metadata.json",
    "Spark streaming": "_spark_metadata/[0-9]*",
}


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int = 0  # of a local file, in nanoseconds

    @property
    def has_changed(self) -> bool:
        try:
            found = os.stat(self.path)
        except OSError:
            return True
        return (found.st_size, found.st_mtime_ns) != (self.size, self.modified)

    @property
    def compression(self) -> str:
        suffix = os.path.splitext(self.path)[1]
        return suffix if suffix in COMPRESSIONS else ""


class FileSystem(Protocol):
    reads_ranges: bool  # so a footer can be had without the whole file

    def files(self, path: str) -> Iterator[File]:
        """All under a folder or a glob, at any depth."""

    def table_kind(self, folder: str) -> str | None: ...

    def head(self, file: File, size: int = HEAD_BYTES) -> bytes:
        """Decompressed."""

    def parquet_footer(self, file: File) -> pa.parquet.FileMetaData: ...


class LocalFiles:
    reads_ranges = True

    def files(self, path: str) -> Iterator[File]:
        seen: set[str] = set()
        for match in [path] if os.path.exists(path) else sorted(glob.glob(path)):
            yield from self._walk(match, seen)

    def _walk(self, path: str, seen: set[str]) -> Iterator[File]:
        """Follows links, and meets nothing twice."""
        if (real := os.path.realpath(path)) in seen:
            return
        seen.add(real)
        try:
            if not os.path.isdir(path):
                yield File(path, (found := os.stat(path)).st_size, found.st_mtime_ns)
                return
            entries = sorted(
                os.scandir(path), key=lambda entry: (entry.name[0] in "._", entry.is_symlink(), entry.name)
            )
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Mend or remove it.") from None
        for entry in entries:
            yield from self._walk(entry.path, seen)

    def table_kind(self, folder: str) -> str | None:
        found = (kind for kind, mark in TABLE_MARKS.items() if any(glob.iglob(f"{glob.escape(folder)}/{mark}")))
        return next(found, None)

    def head(self, file: File, size: int = HEAD_BYTES) -> bytes:
        try:
            with open_decompressed(file) as stream:
                head = stream.read(size)
        except OSError as error:
            raise InputError(f"cannot read {file.path}: {error}. Mend or remove it.") from None
        for magic, suffix in _MAGIC.items():
            if head.startswith(magic):
                raise InputError(
                    f"{file.path} is compressed with {COMPRESSIONS[suffix]}. "
                    f"End its name in {suffix}, as Spark goes by that."
                )
        return head

    def parquet_footer(self, file: File) -> pa.parquet.FileMetaData:
        import pyarrow.parquet as pq

        return pq.read_metadata(file.path)


def open_decompressed(file: File) -> pa.NativeFile:
    import pyarrow as pa

    return pa.input_stream(file.path, compression=COMPRESSIONS.get(file.compression))


class SparkFiles:
    reads_ranges = False

    def __init__(self, spark: SparkSession, options: dict[str, str]) -> None:
        self._spark, self._options = spark, options

    def files(self, path: str) -> Iterator[File]:
        """Spark lists no hidden file, and gives no row for an empty one."""
        frame = self._binary(path, recursiveFileLookup="true")
        listed = frame.select("path", "length").limit(MOST_FILES + 1).collect()
        with_bytes = {without_scheme(name).lstrip("/") for name, _ in listed}  # Sail gives no first slash
        every = map(unquote, frame.inputFiles())
        empty = [(name, 0) for name in every if without_scheme(name).lstrip("/") not in with_bytes]
        origin = re.sub(r"^(\w+:(//[^/]*)?).*", r"\1", path)
        for name, size in sorted([*listed, *empty]):
            yield File(name if is_uri(name) else f"{origin}/{name}", size)

    def table_kind(self, folder: str) -> str | None:
        try:
            marks = self._binary(f"{literal_path(folder)}/{{{','.join(TABLE_MARKS.values())}}}").select("path").take(1)
        except Exception:  # there is none, or this folder is not ours to list
            return None
        names = (kind for kind, mark in TABLE_MARKS.items() if marks and f"/{mark.split('/')[0]}/" in marks[0][0])
        return next(names, None)

    def head(self, file: File, size: int = HEAD_BYTES) -> bytes:
        lines = self._spark.read.format("text").options(**self._options).option("wholetext", "false")
        taken = lines.load(literal_path(file.path)).selectExpr("CAST(value AS BINARY)").take(HEAD_LINES)
        return b"\n".join(bytes(line[0]) for line in taken)[:size]

    def parquet_footer(self, file: File) -> pa.parquet.FileMetaData:
        import pyarrow as pa
        import pyarrow.parquet as pq

        tail = f"substring(content, {max(1, file.size - 2**24)})"
        return pq.read_metadata(
            pa.BufferReader(bytes(self._binary(literal_path(file.path)).selectExpr(tail).take(1)[0][0]))
        )

    def _binary(self, path: str, **options: str) -> DataFrame:
        unfiltered = {key: value for key, value in self._options.items() if key not in ("basePath", "pathGlobFilter")}
        return self._spark.read.format("binaryFile").options(**unfiltered | options).load(path)


class HadoopFiles(SparkFiles):
    """Lists thousands of files with one request, where Spark makes one for each, and reads a footer alone."""

    reads_ranges = True

    def files(self, path: str) -> Iterator[File]:
        spark: Any = self._spark
        files, place = hadoop_path(spark, path, self._options)
        as_list, found = spark._jvm.org.apache.hadoop.util.functional.RemoteIterators.toList, []
        for match in files.globStatus(place) or ():
            # As one text, since each call into Java takes longer than listing a file does.
            found += re.findall(
                r"(?s)\{path=(.*?); isDirectory=false; length=(\d+);",
                as_list(files.listFiles(match.getPath(), True)).toString(),
            )
        return (File(name, int(size)) for name, size in sorted(found))

    def head(self, file: File, size: int = HEAD_BYTES) -> bytes:
        if not file.path.lower().endswith((".csv", ".tsv", ".txt")):  # Spark may have to decompress it
            return super().head(file, size)
        with self._opened(file) as stream:
            return bytes(stream.readNBytes(size))

    def parquet_footer(self, file: File) -> pa.parquet.FileMetaData:
        import pyarrow as pa
        import pyarrow.parquet as pq

        with self._opened(file) as stream:
            stream.seek(max(file.size - 8, 0))
            length = min(int.from_bytes(bytes(stream.readNBytes(4)), "little") + 12, file.size)
            stream.seek(file.size - length)
            return pq.read_metadata(pa.BufferReader(bytes(stream.readNBytes(length))))

    def _opened(self, file: File) -> closing[Any]:
        files, path = hadoop_path(self._spark, file.path, self._options)
        return closing(files.open(path))
