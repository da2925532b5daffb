"""Files that differ in their columns are read in batches, and put together by the columns' names."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.file_systems import File
from dyadspark.inputs.files.usage import Usage


@dataclass(frozen=True)
class Batch:
    files: Sequence[File]
    read: Callable[[Sequence[File]], DataFrame]  # any of these files
    columns: Sequence[str]  # the files' own, without the partitions
    # For text: the values in the files' heads, by the column's name or a nested field's dotted path.
    samples: Mapping[str, Sequence[str]] = field(default_factory=dict)
    delimiter: str = ","


def common_schema(batches: Sequence[Batch], frames: Sequence[DataFrame], usage: Usage) -> T.StructType:
    """Each column once, in a type that holds every batch's. An unused one whose types clash is left out."""
    found: dict[str, dict[T.DataType, File]] = {}
    for batch, frame in zip(batches, frames, strict=True):
        for column in frame.schema:
            name = (
                len(frames) > 1 and find_name(column.name, [n for n in found if n not in frame.columns])
            ) or column.name
            found.setdefault(name, {}).setdefault(column.dataType, batch.files[0])
    fields, used = [], usage.columns(list(found))
    for name, types in found.items():
        if (kind := reduce(_wider, types)) is not None:  # type: ignore[arg-type]
            fields.append(T.StructField(name, kind))
        elif name in used:
            where = " and ".join(f"{kind.simpleString()} in {file.path}" for kind, file in types.items())
            raise InputError(f"the column {name!r} is {where}. Write them alike, or join them with casts in sql.")
    return T.StructType(fields)


def conform(frame: DataFrame, schema: T.StructType) -> DataFrame:
    columns = []
    for column in schema:
        name = find_name(column.name, frame.columns)
        own = frame.schema[name].dataType if name else T.NullType()
        columns.append(_as_type(quoted(name) if name else F.lit(None), own, column.dataType).alias(column.name))
    return frame.select(*columns)


def lacking(frame: DataFrame, schema: T.StructType, usage: Usage) -> list[str]:
    """The columns and nested fields that the job uses, that some batch has, and that this one has not."""
    own = list(dotted_names(frame.schema))
    return sorted(name for name in usage.columns(list(dotted_names(schema))) if not find_name(name, own))


def dotted_names(schema: T.StructType, prefix: str = "") -> Iterator[str]:
    for column in schema:
        yield prefix + column.name
        if isinstance(column.dataType, T.StructType):
            yield from dotted_names(column.dataType, f"{prefix}{column.name}.")


def _as_type(column: Column, own: T.DataType, wanted: T.DataType) -> Column:
    if own == wanted:
        return column
    if not (isinstance(own, T.StructType) and isinstance(wanted, T.StructType)):
        return column.cast(wanted)
    parts = [
        _as_type(column[part.name], own[part.name].dataType, part.dataType)
        if part.name in own.names
        else F.lit(None).cast(part.dataType)
        for part in wanted
    ]
    return F.when(
        column.isNotNull(), F.struct(*(part.alias(name) for part, name in zip(parts, wanted.names, strict=True)))
    )


def _wider(a: T.DataType | None, b: T.DataType) -> T.DataType | None:
    def both(*kinds: type) -> bool:
        return isinstance(a, kinds) and isinstance(b, kinds)

    if a is None or a == b or isinstance(b, T.NullType):
        return a
    if isinstance(a, T.NullType):
        return b
    if both(T.IntegralType):
        return T.LongType()
    if isinstance(a, T.DecimalType) and isinstance(b, T.DecimalType):
        return T.DecimalType(38, max(a.scale, b.scale))
    if both(T.NumericType):
        return T.DoubleType()
    if both(T.IntegralType, T.StringType) or both(T.DateType, T.StringType):
        return T.StringType()
    if isinstance(a, T.ArrayType) and isinstance(b, T.ArrayType):
        element = _wider(a.elementType, b.elementType)
        # A cast would match the fields of structs by their position.
        return T.ArrayType(element) if element and not isinstance(element, T.StructType) else None
    if isinstance(a, T.StructType) and isinstance(b, T.StructType):
        parts: dict[str, T.DataType | None] = {part.name: part.dataType for part in a}
        parts |= {part.name: _wider(parts.get(part.name, part.dataType), part.dataType) for part in b}
        return T.StructType([T.StructField(name, kind) for name, kind in parts.items() if kind])
    return None
