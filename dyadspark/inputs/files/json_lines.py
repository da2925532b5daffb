"""Reading JSON Lines with Spark. Every value is read as text first, so that no id passes through a float."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from dyadspark.errors import InputError
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import decode_head, detect_encoding
from dyadspark.inputs.files.text_types import typed_columns
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import for_spark


def read_json(spark: SparkSession, source: Source, usage: Usage, head: bytes) -> DataFrame:
    assert source.path is not None
    encoding = detect_encoding(head, source.encoding)
    if encoding != "utf-8" and "encoding" not in source.options:
        raise InputError(f"JSON Lines must be UTF-8, and this file is {encoding.upper()}. Save it as UTF-8.")
    records = [] if source.options else _records(decode_head(head, encoding))
    reader = spark.read.format("json").options(**{"mode": "FAILFAST", "primitivesAsString": "true", **source.options})
    schema = _schema(records)
    # A key that the head lacks may come later, and only Spark's own pass over the file can tell.
    if records and all(find_name(text, schema.names) for text in usage.texts.values() if text.isidentifier()):
        reader = reader.schema(schema)
    raw = reader.load(for_spark(source.path))
    texts = [field.name for field in raw.schema if isinstance(field.dataType, T.StringType)]
    samples = {name: [str(row[name]) for row in records if row.get(name) is not None] for name in texts}
    known = {name: quoted(name) for name in texts if samples[name] or name in source.types}
    typed = typed_columns(known, samples, source, usage, ",")
    return raw.select(*typed, *(quoted(name) for name in raw.columns if name not in known))


def _records(text: str) -> list[dict[str, Any]]:
    records = []
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        try:
            record = json.loads(line, parse_int=str, parse_float=str) if line.strip() else {}
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise InputError(f"line {number} is not one JSON object: {line[:80]!r}. Write one object on each line.")
        records.append(record)
    return [record for record in records if record]


def _schema(records: Sequence[dict[str, Any]]) -> T.StructType:
    names = dict.fromkeys(name for record in records for name in record)
    return T.StructType([T.StructField(name, _type([record.get(name) for record in records])) for name in names])


def _type(values: Sequence[Any]) -> T.DataType:
    if objects := [value for value in values if isinstance(value, dict) and value]:
        return _schema(objects)
    if lists := [value for value in values if isinstance(value, list)]:
        return T.ArrayType(_type([item for items in lists for item in items]))
    return T.StringType()
