"""Ids of both inputs in one form. Two spellings are matched only where they certainly mean the same user."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.inputs.fields import Field, as_label
from dyadspark.inputs.resolve import Resolved

PROBED_IDS = 100


@dataclass(frozen=True)
class IdForm:
    as_long: bool
    are_integers: bool = False  # every listed id is one, so the text " 1294" or "1294.0" is 1294
    bytes_as: str = "hex"  # or text, or uuid


def choose_id_form(tables: Sequence[Resolved], assignments: Resolved) -> IdForm:
    """Ids are compared as integers only where that gives what comparing them as text would."""
    unit = assignments.fields["unit"]
    ends = [(table.frame, table.fields[end]) for table in tables for end in ("source", "target")]
    bytes_as = _bytes_form([(assignments.frame, unit), *ends])
    ids = assignments.frame.select(as_id(unit, IdForm(False, True, bytes_as)).alias("id"))
    are_integers = unit.fits_long or not ids.where("NOT (id <=> CAST(try_cast(id AS BIGINT) AS STRING))").take(1)
    return IdForm(are_integers and all(end.fits_long for _, end in ends), are_integers, bytes_as)


def as_id(field: Field, form: IdForm) -> Column:
    """An id as a long or as text, and null where it is empty."""
    column = field.column
    if field.is_float:
        # pandas turns integers into floats beside a missing value. That loses nothing while they are small.
        exact = 2.0 ** (24 if isinstance(field.type, T.FloatType) else 53)
        lossy = refuse(f"{field.description} holds the float", column, ". Store ids as integers or text.")
        column = (
            F.when(column.isNull() | F.isnan(column), None)
            .when(F.abs(column) >= exact, lossy)
            .when(column != F.floor(column), lossy)
            .otherwise(column.cast("long"))
        )
    elif _is_binary(field) and form.bytes_as != "text":
        column = F.lower(F.hex(column))
        if form.bytes_as == "uuid":
            column = F.regexp_replace(column, "^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5")
    elif isinstance(field.type, T.DecimalType) and field.type.scale:
        column = as_label(field)
    elif field.is_text or _is_binary(field):
        text = as_label(field)
        if form.are_integers:
            is_odd = text.contains(".") | text.startswith(" ") | text.endswith(" ")
            text = F.when(is_odd, F.regexp_replace(text, r"^ *(-?[0-9]{1,15})\.0* *$|^ +| +$", "$1")).otherwise(text)
        column = F.when(text != "", text)
    return column.cast("long" if form.as_long else "string")


def _is_binary(field: Field) -> bool:
    return isinstance(field.type, T.BinaryType)


def _bytes_form(sides: list[tuple[DataFrame, Field]]) -> str:
    """Bytes are written as the ids beside them are."""
    if len({_is_binary(field) for _, field in sides}) == 1:
        return "hex"
    raw = [bytes(value) for frame, field in sides if _is_binary(field) for value in _first_values(frame, field)]
    texts = [str(value) for frame, field in sides if not _is_binary(field) for value in _first_values(frame, field)]
    is_hex = {len(text) for text in texts} == {2 * len(value) for value in raw}
    if not is_hex and all(re.fullmatch(r"[^\x00-\x1f\ufffd]*", value.decode(errors="replace")) for value in raw):
        return "text"
    return "uuid" if any("-" in text for text in texts) else "hex"


def _first_values(frame: DataFrame, field: Field) -> list[Any]:
    return [row[0] for row in frame.select(field.column).take(PROBED_IDS) if row[0] is not None]
