"""Typing the columns of text files. Ids and times stay text. Any other column has the one type that its values show."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.errors import InputError, suggest
from dyadspark.inputs.column_names import AS_WRITTEN, find_name
from dyadspark.inputs.fields import MISSING, parse_number, quoted
from dyadspark.inputs.files.partitions import partition_columns
from dyadspark.inputs.files.reading import Reading
from dyadspark.log import step

MOST_SHAPES = 10_000
_NUMERIC = "[-+−]?[0-9.,][0-9., '\u00a0\u202f]*([eE][+-]?[0-9]+)?"
# 1.234 or 1,234: a fraction in one country, and over a thousand in another.
_EITHER_WAY = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_TRUE, _FALSE = ("true", "1", "1.0"), ("false", "0", "0.0")
# The first that fits a value. A code, such as 007 or an integer too long for a double, must stay as it is written.
_CLASSES = {"boolean": "(?i:true|false)", "bit": r"[01](\.0)?", "code": "0[0-9]+|-?[0-9]{16,}", "number": _NUMERIC}
# A head with only these classes settles a column's type: a later value that would change it is refused.
_CLEAR = ({"boolean"}, {"number"}, {"number", "bit"}, {"word"})


@dataclass(frozen=True)
class TextTypes:
    section: str
    kinds: Mapping[str, str]  # text, number or boolean, for each column or nested field that the job uses
    decimal_mark: str | None

    @classmethod
    def of(
        cls, reading: Reading, frame: DataFrame, heads: Mapping[str, Sequence[str]], are_whole: bool, delimiter: str
    ) -> TextTypes:
        """`frame` has the files' own columns. `heads` has their first values, which are all if they `are_whole`."""
        usage, leaves = reading.usage, _leaves(frame.schema)
        used, texts = usage.columns(list(leaves)), usage.text_columns(list(leaves))
        declared: dict[str, str] = {}
        for wanted, kind in reading.source.types.items():
            if (name := find_name(wanted, [*leaves, *partition_columns(reading.listed)])) is None:
                raise InputError(f"types: there is no column {wanted!r}. {suggest(wanted, leaves)}")
            if kind != "text" and name in usage.id_columns(list(leaves)):
                raise InputError(f"types: {wanted!r} holds ids, which must stay text.")
            declared |= {name: kind} if name in leaves else {}
        seen = {name: Counter(v for v in heads.get(name, ()) if v.lower() not in MISSING) for name in sorted(used)}
        open_names = used - texts - set(declared)
        unclear = {
            name: column
            for name in sorted(open_names)
            if not are_whole and (column := leaves[name]) is not None and set(map(_class, seen[name])) not in _CLEAR
        }
        seen |= _survey(frame, unclear) if unclear else {}
        kinds = dict.fromkeys(used, "text") | {name: _kind(seen[name]) for name in open_names} | declared
        numbers = [value for name, values in seen.items() if kinds[name] == "number" for value in values]
        return cls(usage.section, kinds, reading.source.decimal or _decimal_mark(numbers, delimiter))

    def apply(self, frame: DataFrame) -> DataFrame:
        columns = {}
        for field in frame.schema:
            name, kinds = field.name, {self.kinds.get(leaf) for leaf in _leaves(T.StructType([field]))}
            columns[name] = self._typed(quoted(name), field.dataType, name) if kinds - {None} else quoted(name)
            if "number" in kinds:
                as_text = replace(self, kinds=dict.fromkeys(self.kinds, "text"))
                columns[AS_WRITTEN.format(name)] = as_text._typed(quoted(name), field.dataType, name)
        return frame.select(*(column.alias(name) for name, column in columns.items()))

    def _typed(self, column: Column, kind: T.DataType, name: str) -> Column:
        if not isinstance(kind, T.StringType):
            if all(
                self.kinds.get(leaf, "text") == "text" for leaf in _leaves(T.StructType([T.StructField(name, kind)]))
            ):
                return column
            if isinstance(kind, T.ArrayType):
                return F.transform(column, lambda element: self._typed(element, kind.elementType, name))
            assert isinstance(kind, T.StructType)
            parts = (self._typed(column[f.name], f.dataType, f"{name}.{f.name}").alias(f.name) for f in kind)
            return F.when(column.isNotNull(), F.struct(*parts))
        description = f"the column {name!r} of the {self.section}"
        if self.kinds.get(name) == "number":
            return _number(column, description, self.decimal_mark)
        if self.kinds.get(name) == "boolean":
            return _boolean(column, description)
        garbled = refuse(f"{description} holds", column, ", which is not UTF-8. Set encoding, such as cp1252.")
        return F.when(F.contains(column, F.lit("\ufffd")), garbled).otherwise(column) if name in self.kinds else column


def _leaves(schema: T.StructType, within: Column | None = None, prefix: str = "") -> dict[str, Column | None]:
    """Each column and nested field by its dotted name, with its values. One inside a list has None."""
    leaves: dict[str, Column | None] = {}
    for field in schema:
        kind, column = field.dataType, quoted(field.name) if within is None else within[field.name]
        while isinstance(kind, T.ArrayType):
            kind = kind.elementType
        name = prefix + field.name
        inner = _leaves(kind, column, f"{name}.") if isinstance(kind, T.StructType) else {name: column}
        leaves |= inner if kind is field.dataType else dict.fromkeys(inner)
    return leaves


def _class(value: str) -> str:
    return next((name for name, pattern in _CLASSES.items() if re.fullmatch(pattern, value)), "word")


def _survey(frame: DataFrame, columns: Mapping[str, Column]) -> dict[str, Counter[str]]:
    """One pass over the files, which gives an example of each shape of value, and how many have that shape."""
    step("Finding the type of %s", ", ".join(columns))
    value, marks = F.col("value"), F.regexp_replace("value", "[^.,]", "")
    shape = F.when(value.rlike(f"^{_EITHER_WAY}$"), F.concat(F.lit("unclear"), marks))
    for name, pattern in _CLASSES.items():
        shape = shape.when(value.rlike(f"^({pattern})$"), F.concat(F.lit(name), marks))
    values = frame.select(F.posexplode(F.array(*columns.values())).alias("index", "value"))
    shapes = values.where(~F.lower(value).isin(MISSING)).groupBy("index", shape.alias("shape"))
    found: list[Counter[str]] = [Counter() for _ in columns]
    for index, _, example, count in sorted(shapes.agg(F.min(value), F.count(value)).take(MOST_SHAPES), key=str):
        found[index][example] = count
    return dict(zip(columns, found, strict=True))


def _kind(values: Counter[str]) -> str:
    classes: Counter[str] = Counter()
    for value, count in values.items():
        classes[_class(value)] += count
    if "boolean" in classes and set(classes) <= {"boolean", "bit"}:
        return "boolean"
    # A few words among numbers are faults, which the scan then names.
    return "text" if "code" in classes or 2 * classes["word"] > classes.total() else "number"


def _boolean(column: Column, description: str) -> Column:
    word = F.lower(F.trim(column))
    neither = refuse(f"{description} holds", column, ", which is neither true nor false. Mend it, or set types.")
    return F.when(word.isin(*_TRUE, *_FALSE), word.isin(*_TRUE)).when(~word.isin(MISSING), neither)


def _decimal_mark(values: Sequence[str], delimiter: str) -> str | None:
    """None where the head does not tell, and values that could be read either way must be refused."""
    for value in values:
        marks = re.findall(r"[.,]", value)
        if marks and re.fullmatch(_NUMERIC, value) and not re.fullmatch(_EITHER_WAY, value):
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
        number = F.when(column.rlike(f"^{_EITHER_WAY}$"), unclear).otherwise(number)
    return F.when(column.rlike("^-?[0-9]+$"), column.cast("double")).otherwise(number)
