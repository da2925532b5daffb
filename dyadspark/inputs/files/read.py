"""A job's input as a Spark DataFrame, with an account of its files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote, urlparse

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import ENGINE_ERRORS, data_faults, diagnose
from dyadspark.errors import EngineRefusal, InputError, examples, fault
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import Expression, refuse_too_deep, resolve
from dyadspark.inputs.files.batches import Batch, common_schema, conform, lacking
from dyadspark.inputs.files.columnar import columnar_batches
from dyadspark.inputs.files.delimited import delimited_batches
from dyadspark.inputs.files.file_systems import HEAD_BYTES, File, FileSystem, HadoopFiles, LocalFiles, SparkFiles
from dyadspark.inputs.files.headers import FULL_HEADS
from dyadspark.inputs.files.json_lines import json_batches
from dyadspark.inputs.files.listing import FileList, list_files
from dyadspark.inputs.files.partitions import partition_columns, type_partitions
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_types import TextTypes
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.files.versions import TIME_TRAVEL, open_path, open_table
from dyadspark.inputs.files.workbook import workbook_batches
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.input import SAMPLED_ROWS, Input, Origin
from dyadspark.inputs.paths import for_spark, is_uri
from dyadspark.inputs.sql_text import with_doubles
from dyadspark.log import log
from dyadspark.spec.warnings import Notice, warning

SAMPLED_FILES = 8
# Below this size the first rows are most of them, and need no spreading.
LEAST_SPREAD_BYTES = 2**19
_TEXT_READERS = {"csv": delimited_batches, "json": json_batches, "workbook": workbook_batches}
_WHY_SKIPPED = {
    "empty": "are empty. If a write failed, their rows are missing",
    "hidden": "have a name or a folder that starts with _ or a dot. Rename any that should count",
    "not_data": "are not data, by their names",
}

# Gives the condition for the rows of a frame that the analysis will look at.
RowFilter = Callable[[DataFrame], Column]


def read_source(spark: SparkSession, source: Source, usage: Usage, is_needed: RowFilter | None = None) -> Input:
    """With `is_needed`, files that lack a column are searched for a row that would need it."""
    with data_faults():
        try:
            if source.path is None:
                return _versioned(_open_named(spark, source), source)
            engine, path = Engine.of(spark), source.path
            if path.startswith("file:") and not engine.lists_any_folder:
                path = unquote(urlparse(path).path)
                source = source.but(path=path)
            remote = HadoopFiles if engine.has_jvm else SparkFiles
            file_system: FileSystem = remote(spark, source.options) if is_uri(path) else LocalFiles()
            listed = list_files(source, file_system)
            if not listed.files:
                return _versioned(_open_whole(spark, source, listed), source)
            return _Files(Reading(spark, engine, file_system, listed, source, usage)).table(is_needed)
        except ENGINE_ERRORS as error:
            if "<<dyadspark:" in str(error):
                raise
            raise EngineRefusal(
                f"Spark cannot open it. {diagnose(error, 'Check its address, its format and your access to it.')}"
            ) from None


@dataclass
class _Files:
    reading: Reading
    batches: list[Batch] = field(init=False)

    def __post_init__(self) -> None:
        self.batches = _TEXT_READERS.get(self.reading.listed.format, columnar_batches)(self.reading)
        self._frames = [batch.read(batch.files) for batch in self.batches]
        self._schema = common_schema(self.batches, self._frames, self.reading.usage)
        self._own = list(dict.fromkeys(name for batch in self.batches for name in batch.columns))
        self._partitions = {k: v for k, v in partition_columns(self.reading.listed).items() if k not in self._own}
        self._text_types = self._find_text_types() if self.reading.listed.format in _TEXT_READERS else None

    def _find_text_types(self) -> TextTypes:
        heads: dict[str, list[str]] = {}
        for batch in self.batches:
            for name, values in batch.samples.items():
                heads.setdefault(find_name(name, self._schema.names) or name, []).extend(values)
        listed = self.reading.listed
        are_short = len(listed.files) < FULL_HEADS and all(
            f.size < HEAD_BYTES and not f.compression for f in listed.files
        )
        are_whole = listed.format == "workbook" or (are_short and not is_uri(listed.root))
        own = self._joined(self._frames).drop(*self._partitions)
        return TextTypes.of(self.reading, own, heads, are_whole, self.batches[0].delimiter)

    def table(self, is_needed: RowFilter | None) -> Input:
        listed, table = self.reading.listed, _filtered(self._typed(self._frames), self.reading.source)
        if is_needed and not self.reading.is_set("mergeSchema"):
            self._refuse_gaps(is_needed)
        counts: dict[str, Any] = {
            "read": len(listed.files),
            **{why: len(files) for why, files in listed.skipped.items()},
        }
        if is_text := listed.format in _TEXT_READERS:  # how text is read depends on the columns that a job uses
            usage, names = self.reading.usage, self._schema.names
            used = [sorted(usage.columns(names)), sorted(usage.text_columns(names)), sorted(usage.value_columns(names))]
            table = replace(table, filtered_from=replace(table.origin, address=f"{table.origin.address}{used}"))
        return replace(
            table,
            files=counts,
            warnings=self._warnings(),
            is_quick_to_count=not is_text,
            spread_sample=self._spread_sample,
            changed=None
            if is_uri(listed.root)
            else lambda: next((f.path for f in listed.files if f.has_changed), None),
        )

    def _joined(self, frames: Sequence[DataFrame]) -> DataFrame:
        return union_all([conform(frame, self._schema) for frame in frames])

    def _typed(self, frames: Sequence[DataFrame]) -> DataFrame:
        frame, reading = self._joined(frames), self.reading
        frame = self._text_types.apply(frame) if self._text_types else frame
        texts = {name for name, kind in reading.source.types.items() if kind == "text"}
        return type_partitions(frame, self._partitions, reading.usage.text_columns(list(self._partitions)) | texts)

    def _spread_sample(self) -> DataFrame | None:
        """The first rows of a few files, from the first to the last."""
        files = [(batch, file) for batch in self.batches for file in batch.files]
        if len(files) == 1 or sum(file.size for _, file in files) < LEAST_SPREAD_BYTES:
            return None
        chosen = files[:: -max(1, -(-len(files) // SAMPLED_FILES))]
        heads = [batch.read([file]).limit(SAMPLED_ROWS // len(chosen)) for batch, file in chosen]
        return _filtered(self._typed(heads), self.reading.source).frame

    def _refuse_gaps(self, is_needed: RowFilter) -> None:
        for batch, frame in zip(self.batches, self._frames, strict=True):
            missing, files = lacking(frame, self._schema, self.reading.usage), batch.files
            if not (missing and self._has_rows(batch, files, is_needed)):
                continue
            while len(files) > 1:
                half = files[: len(files) // 2]
                files = half if self._has_rows(batch, half, is_needed) else files[len(half) :]
            raise InputError(
                f"{files[0].path} has rows for this job, but not the column {examples(missing)} that other files have. "
                "Narrow the window or the path; or set options: {mergeSchema: true} to read it as null there, "
                "and for a renamed column write coalesce(old, new)."
            )

    def _has_rows(self, batch: Batch, files: Sequence[File], is_needed: RowFilter) -> bool:
        frame, where = self._typed([batch.read(files)]), self.reading.source.where
        # A condition on the missing column is null, and that excuses no row.
        undecided = F.lit(True) if where is None else ~resolve(frame, where, "where").column.eqNullSafe(False)
        return bool(frame.where(undecided & is_needed(frame)).select(F.lit(1)).take(1))

    def _warnings(self) -> list[Notice]:
        listed, section = self.reading.listed, self.reading.usage.section
        return [
            warning(
                "skipped_files",
                section=section,
                count=len(files),
                example="/".join(listed.below_root(files[0])),
                why=_WHY_SKIPPED[why],
            )
            for why, files in listed.skipped.items()
        ]


def _filtered(frame: DataFrame, source: Source) -> Input:
    _ = frame.schema  # Spark Connect looks for the input only now
    expressions = [Expression("the query in sql", source.sql, None)] if source.sql else []
    address = source.model_dump_json(include=Source.model_fields.keys() - {"where"}) + frame.schema.json()
    if source.where is None:
        return Input(frame, expressions=expressions, filtered_from=Origin(address, frame))
    condition = resolve(frame, source.where, "where")
    if not isinstance(condition.type, T.BooleanType):
        raise InputError(fault("where", f": {source.where!r} is not a condition. Write one such as country = 'DK'."))
    expressions += filter(None, [condition.expression])
    origin = Origin(address, frame, source.where, condition.column)
    return Input(frame.where(condition.column), expressions=expressions, filtered_from=origin)


def _versioned(opened: tuple[DataFrame, str | None], source: Source) -> Input:
    frame, version = opened
    table = replace(_filtered(frame, source), is_quick_to_count=source.format != "jdbc")
    if version is None:
        return table
    origin = replace(table.origin, address=f"{table.origin.address}{version}")
    return replace(table, version=version, filtered_from=origin, changed=lambda: None)


def _open_named(spark: SparkSession, source: Source) -> tuple[DataFrame, str | None]:
    reader = spark.read.options(**source.options)
    if source.format == "jdbc":  # a table or a query is then the database's
        named = {"dbtable": source.table} if source.table else {"query": source.sql} if source.sql else {}
        return spark.read.format("jdbc").options(**_jdbc_defaults(spark)).options(
            **source.options, **named
        ).load(), None
    if source.sql and source.options:
        problem = fault("options", " do not reach the tables in sql. Write them in the query, as with VERSION AS OF.")
        if any(key.lower() in TIME_TRAVEL for key in source.options):
            raise InputError(problem)
        log.warning("%s", problem)
    if source.sql:
        from dyadspark.inputs.integers import without_wrapping

        query, engine = source.sql.rstrip().rstrip(";"), Engine.of(spark)
        refuse_too_deep(query, engine)
        query = with_doubles(query) if engine.name == "sail" else query
        return spark.sql(without_wrapping(query, lambda _: None, True) if engine.wraps_integers else query), None
    return (
        open_table(spark, source.table, source.options)
        if source.table
        else (reader.format(source.format or "").load(), None)
    )


def _jdbc_defaults(spark: SparkSession) -> dict[str, str]:
    """With no fetchsize, PostgreSQL's driver holds a whole result. A time with no zone must not take the JVM's."""
    return {"fetchsize": "10000", "preferTimestampNTZ": str(Engine.of(spark).tells_jdbc_times_apart).lower()}


def _open_whole(spark: SparkSession, source: Source, listed: FileList) -> tuple[DataFrame, str | None]:
    """A table format, or any other that keeps its own account of its files."""
    try:
        return open_path(spark, listed.format, for_spark(listed.root), source.options)
    except Exception as error:  # a missing package shows as a Java error
        advice = "Add that format's package to Spark, or export a snapshot as Parquet."
        if listed.format == "iceberg":
            advice = f"By its path it must be in a Hadoop catalog; name any other as a table. {advice}"
        raise EngineRefusal(
            f"{listed.root} is a {listed.format.capitalize()} table, and this session cannot read it. "
            f"{diagnose(error, advice)}"
        ) from None
