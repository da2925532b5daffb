"""Reading JSON Lines. Every value is read as text first, so that no id passes through a float."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.errors import InputError
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.batches import Batch
from dyadspark.inputs.files.file_systems import HEAD_BYTES, File
from dyadspark.inputs.files.headers import FULL_HEADS
from dyadspark.inputs.files.partitions import load_files, partition_columns
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.staging import readable_path
from dyadspark.inputs.files.text_form import decode_head, detect_encoding
from dyadspark.inputs.paths import for_spark, is_uri

Record = dict[str, Any]


def json_batches(reading: Reading) -> list[Batch]:
    files, source = reading.listed.files, reading.source
    heads = {file: reading.file_system.head(file) for file in files[:: 1 + len(files) // FULL_HEADS]}
    encoding = detect_encoding(heads[files[0]], source.encoding or source.options.get("encoding"))
    texts = {file: decode_head(head, encoding) for file, head in heads.items()}
    if not is_uri(files[0].path) and any(map(_is_array_over_lines, texts.values())):
        reading = replace(reading, source=source.but(options={"multiLine": "true"} | source.options))
    records = [
        record for file in heads for record in _records(reading, file, texts[file], len(heads[file]) >= HEAD_BYTES)
    ]
    schema = _schema(records)
    known = [*schema.names, *partition_columns(reading.listed)]
    # A key that the heads lack may come later, and only a pass over the files can tell.
    if not records or not all(find_name(text, known) for text in reading.usage.texts.values() if text.isidentifier()):
        paths = [for_spark(readable_path(file, reading.engine), exists=True) for file in files]
        schema = _as_text(reading.spark.read.options(**reading.options).json(paths).schema)
    used = reading.usage.columns(schema.names)
    schema = T.StructType([field for field in schema if field.name in used or not used])
    samples: dict[str, list[str]] = {}
    for path, value in _leaves(records, ""):
        samples.setdefault(path, []).append(value)
    return [
        Batch(files, partial(_read, reading, schema, "" if encoding == "utf-8" else encoding), schema.names, samples)
    ]


def _read(reading: Reading, schema: T.StructType, encoding: str, files: Sequence[File]) -> DataFrame:
    """Spark's own reader drops whatever follows a line's first object. As a list, the line is read whole or refused."""
    options = {key: value for key, value in reading.options.items() if key.lower() not in ("encoding", "mode")}
    text = F.regexp_replace("_line", "^[\\s\ufeff]+|[\\s,]+$", "")
    is_lenient = reading.options.get("mode", "FAILFAST").upper() != "FAILFAST"

    def load(paths: list[str], partitions: list[T.StructField], more: dict[str, str]) -> DataFrame:
        reader = reading.spark.read.format("text").schema(
            T.StructType([T.StructField("_line", T.StringType()), *partitions])
        )
        lines = reader.options(**options | more, wholetext=reading.is_set("multiLine")).load(paths).where(text != "")
        listed = F.when(text.startswith("["), text).otherwise(F.concat(F.lit("["), text, F.lit("]")))
        objects = F.from_json(
            _without_nan(listed), T.ArrayType(schema), {k: v for k, v in options.items() if k.startswith("allow")}
        )
        where = F.concat(F.col("_metadata.file_path"), F.lit(": "), text) if reading.engine.names_files else text
        broken = refuse(f"a line of the {reading.usage.section} is not one JSON object:", where, _REMEDY, 300)
        # A lenient mode gets a row of nulls, which is then counted as having no id.
        rows = F.explode_outer(objects) if is_lenient else F.explode(F.coalesce(objects, broken))
        kept = [quoted(field.name) for field in partitions]
        parsed = lines.select(rows.alias("_row"), *kept)
        return parsed.select(*(F.col("_row")[name].alias(name) for name in schema.names), *kept)

    return load_files(reading.listed, files, schema.names, load, reading.engine, encoding)


_REMEDY = ". Write one object on each line, or set options: {multiLine: true} for a file that is one array."


def _without_nan(text: Column) -> Column:
    """Python writes a missing number as a bare NaN. Each string and each such NaN is marked, to tell the two apart."""
    marked = F.regexp_replace(text, r'("[^"\\]*(?:\\.[^"\\]*)*")|NaN', "$1\x01")
    mended = F.replace(F.replace(marked, F.lit('"\x01'), F.lit('"')), F.lit("\x01"), F.lit("null"))
    return F.when(text.contains("NaN"), mended).otherwise(text)


def _is_array_over_lines(text: str) -> bool:
    first_line, has_more, _ = text.strip().partition("\n")
    return bool(has_more) and first_line.startswith("[") and not first_line.rstrip(", \r").endswith("]")


def _records(reading: Reading, file: File, text: str, is_cut: bool) -> Iterator[Record]:
    """The objects in a file's head, with every number as text."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
    if reading.is_set("multiLine"):
        end = 0
        with suppress(ValueError, RecursionError):  # the head is cut, or the scan will name the fault
            while True:
                record, end = decoder.raw_decode(text, text.index("{", end))
                yield record
        return
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        line = line.strip().rstrip(",")
        try:
            records = decoder.decode(line if line.startswith("[") else f"[{line}]")
        except (ValueError, RecursionError):
            records = [None]
        if all(isinstance(record, dict) for record in records):
            yield from records
        elif not (reading.source.options.keys() - {"multiLine"} or (is_cut and len(lines) == 1)):
            raise InputError(f"{file.path}: line {number} is not one JSON object: {line[:80]!r}{_REMEDY}")


def _leaves(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{path}.{name}" if path else name)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(item, path)
    elif value is not None:
        yield path, str(value)


def _schema(records: Sequence[Record]) -> T.StructType:
    names = dict.fromkeys(name for record in records for name in record)
    return T.StructType([T.StructField(name, _type([record.get(name) for record in records])) for name in names])


def _type(values: Sequence[Any]) -> T.DataType:
    if objects := [value for value in values if isinstance(value, dict) and value]:
        return _schema(objects)
    if lists := [value for value in values if isinstance(value, list)]:
        return T.ArrayType(_type([item for items in lists for item in items]))
    return T.StringType()


def _as_text(kind: Any) -> Any:
    if isinstance(kind, T.StructType):
        return T.StructType([T.StructField(field.name, _as_text(field.dataType)) for field in kind])
    return T.ArrayType(_as_text(kind.elementType)) if isinstance(kind, T.ArrayType) else T.StringType()
