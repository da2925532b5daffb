"""Typing the columns of text files. Ids and labels stay text; what a job computes with becomes numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.errors import InputError, suggest
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import MISSING, parse_number, quoted
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.usage import Usage

_LOOKS_NUMERIC = re.compile(r"[-+−]?[0-9.,][0-9., '\u00a0\u202f]*([eE][+-]?[0-9]+)?")
# 1.234 or 1,234: a fraction in one country, and over a thousand in another.
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def type_text(
    frame: DataFrame,
    own: Sequence[str],
    samples: Mapping[str, Sequence[str]],
    source: Source,
    usage: Usage,
    delimiter: str,
) -> DataFrame:
    """Types the `own` columns, nested fields too. `samples` has the heads' values; a later misfit is refused."""
    names = [name for field in frame.schema if field.name in own for name in _leaf_names(field.dataType, field.name)]
    used, labels, declared = usage.columns(names), usage.label_columns(names), {}
    for wanted, kind in source.types.items():
        if (name := find_name(wanted, [*names, *frame.columns])) is None:
            raise InputError(f"types: there is no column {wanted!r}. {suggest(wanted, names)}")
        if kind == "number" and name in usage.id_columns(names):
            raise InputError(f"types: {wanted!r} holds ids, which must stay text.")
        declared[name] = kind
    summed = {find_name(text, names) for key, text in usage.values.items() if not key.endswith(".where")}
    seen = {name: [v for v in samples.get(name, ()) if v.lower() not in MISSING] for name in used}
    kinds = {name: _kind(seen[name], name in summed) for name in used - labels} | declared
    numbers = [value for name, kind in kinds.items() if kind == "number" for value in seen.get(name, ())]
    mark = source.decimal or _decimal_mark(numbers, delimiter)

    def typed(column: Column, kind: T.DataType, name: str) -> Column:
        description = f"the column {name!r} of the {usage.section}"
        if not isinstance(kind, T.StringType):
            if all(kinds.get(leaf, "text") == "text" for leaf in _leaf_names(kind, name)):
                return column
            if isinstance(kind, T.ArrayType):
                return F.transform(column, lambda element: typed(element, kind.elementType, name))
            assert isinstance(kind, T.StructType)
            parts = (typed(column[part.name], part.dataType, f"{name}.{part.name}").alias(part.name) for part in kind)
            return F.when(column.isNotNull(), F.struct(*parts))
        if kinds.get(name) == "number":
            return _number(column, description, mark)
        if kinds.get(name) == "boolean":
            return parse_number(column, description) != 0
        garbled = refuse(f"{description} holds", column, ", which is not UTF-8. Set encoding, such as cp1252.")
        return F.when(F.contains(column, F.lit("\ufffd")), garbled).otherwise(column) if name in used else column

    columns = {field.name: quoted(field.name) for field in frame.schema}
    columns |= {f.name: typed(columns[f.name], f.dataType, f.name).alias(f.name) for f in frame.schema if f.name in own}
    return frame.select(*columns.values())


def _leaf_names(kind: T.DataType, name: str) -> list[str]:
    if isinstance(kind, T.StructType):
        return [leaf for part in kind for leaf in _leaf_names(part.dataType, f"{name}.{part.name}")]
    return _leaf_names(kind.elementType, name) if isinstance(kind, T.ArrayType) else [name]


def _kind(values: Sequence[str], is_summed: bool) -> str:
    if values and all(value.lower() in ("true", "false") for value in values):
        return "boolean"
    numeric = [value for value in values if _LOOKS_NUMERIC.fullmatch(value)]
    # Codes such as 007, and integers too long for a double, must compare as they are written.
    is_code = not is_summed and any(re.fullmatch(r"0[0-9]+|-?[0-9]{16,}", value) for value in numeric)
    return "number" if 2 * len(numeric) >= len(values) and not is_code else "text"


def _decimal_mark(values: Sequence[str], delimiter: str) -> str | None:
    """None where the head does not tell, and values that could be read either way must be refused."""
    for value in values:
        marks = re.findall(r"[.,]", value)
        if marks and _LOOKS_NUMERIC.fullmatch(value) and not _EITHER_WAY.fullmatch(value):
            repeated = len(marks) > 1 and len(set(marks)) == 1
            return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]
    return None if delimiter == ";" or any("," in value for value in values) else "."


def _number(column: Column, description: str, mark: str | None) -> Column:
    point, thousands = (",", ".") if mark == "," else (".", ",")
    separators = f"{thousands} '\u00a0\u202f"
    is_grouped = column.rlike(f"^[-+−]?[1-9][0-9]{{0,2}}([{separators}][0-9]{{3}})+([{point}][0-9]*)?$")
    # The other mark, where it does not group thousands, turns into something that is no number.
    plain = F.when(is_grouped, F.translate(column, "−" + point + separators, "-.")).otherwise(
        F.translate(column, "−" + point + thousands, "-.?")
    )
    hint = ", or set decimal or types"
    number = parse_number(column, description, plain, hint)
    if mark is None:
        unclear = refuse(f"{description} holds", column, ', which can be read two ways. Set decimal: "." or ",".')
        number = F.when(column.rlike(f"^{_EITHER_WAY.pattern}$"), unclear).otherwise(number)
    return F.when(column.rlike("^-?[0-9]+$"), column.cast("double")).otherwise(number)
