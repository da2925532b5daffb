"""Users' columns and expressions as ids, labels and numbers. Nothing here depends on ANSI mode."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import first_line, refuse
from dyadspark.errors import EngineRefusal, InputError, fault, suggest
from dyadspark.inputs.column_names import AS_WRITTEN, find_name, with_spellings
from dyadspark.inputs.sql_text import across_rows, backticked, depth_of, dotted_name, with_doubles
from dyadspark.python_names import named

NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
MISSING = ["", "null", "nan", "na", "n/a", "#n/a", "\\n"]
MOST_DEPTH = 100
_INFINITY = float("inf")


@dataclass(frozen=True)
class Expression:
    """SQL that the user wrote, which the engine evaluates by its own rules."""

    description: str
    text: str
    schema: T.StructType | None  # of the row that it reads; None for a whole query


@dataclass(frozen=True)
class Field:
    """A column or expression that the user named, resolved against its table."""

    column: Column
    type: T.DataType
    description: str
    is_padded: bool = False  # CHAR(n)
    expression: Expression | None = None  # None for a plain column

    @property
    def is_text(self) -> bool:
        return isinstance(self.type, T.StringType | T.CharType | T.VarcharType | T.NullType)

    @property
    def is_float(self) -> bool:
        return isinstance(self.type, T.FloatType | T.DoubleType)

    @property
    def fits_long(self) -> bool:
        """Whether ids of this type can be compared as 64-bit integers."""
        short_decimal = isinstance(self.type, T.DecimalType) and self.type.scale == 0 and self.type.precision < 19
        return isinstance(self.type, T.IntegralType) or self.is_float or short_decimal


def quoted(name: str) -> Column:
    return F.col(backticked(name))


def any_of(tests: Sequence[Column]) -> Column:
    """As a balanced tree, since a chain of hundreds overflows an engine's stack."""
    half = len(tests) // 2
    return any_of(tests[:half]) | any_of(tests[half:]) if half else tests[0]


def refuse_too_deep(text: str, engine: Engine) -> None:
    """Sail's stack would overflow, and end the process. Spark tells of that by itself."""
    if engine.name == "sail" and len(text) > MOST_DEPTH and (depth := depth_of(text)) > MOST_DEPTH:
        raise EngineRefusal(
            f"{text[:40]}… has {depth:,} brackets and operators inside each other, and the limit on Sail is "
            f"{MOST_DEPTH}. Simplify it, as with IN for a row of ORs, or run the job on Spark."
        )


class Resolver:
    """Finds the Fields of one frame."""

    def __init__(self, frame: DataFrame, expected: Sequence[str] = ()) -> None:
        """The engine is asked about the `expected` texts together, which for hundreds is far quicker."""
        self._frame, self._schema = frame, frame.schema
        self.names, self._types = self._schema.names, dict[str, T.StructField]()
        with suppress(PySparkException, ValueError):  # each is then asked about alone, and the faulty ones reported
            if len(expected) > 1:
                self._ask([self._as_sql(text) for text in expected])

    def resolve(self, text: str, role: str, allows_array: bool = False, as_written: bool = False) -> Field:
        """A column's name wins over reading the text as an expression. `as_written` keeps a text file's spelling."""
        sql, is_column = self._as_sql(text, as_written), find_name(text, self.names) is not None
        many_rows = None if is_column else across_rows(text)
        try:
            field = self._types.get(sql) or self._ask([sql])[sql]
        except (PySparkException, ValueError) as error:
            raise _not_of_one_row(role, text, many_rows) if many_rows else self._unknown(role, text, error) from None
        if many_rows and many_rows != "an aggregate":  # Sail takes these. What sqlglot calls an aggregate may be none
            raise _not_of_one_row(role, text, many_rows)
        kind = field.dataType
        single = kind.elementType if allows_array and isinstance(kind, T.ArrayType) else kind
        if isinstance(single, T.ArrayType | T.MapType | T.StructType):
            raise InputError(fault(role, f": {text!r} is {kind.simpleString()}; pick one value out of it."))
        is_padded = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", kind.simpleString()).startswith("char")
        description = f"{named(role)} ({text})"
        if is_column:
            return Field(F.col(sql), kind, description, is_padded)
        exact, kind = self._exact(sql, kind)
        return Field(F.expr(exact), kind, description, is_padded, Expression(description, sql, self._schema))

    def _exact(self, sql: str, kind: T.DataType) -> tuple[str, T.DataType]:
        """With no integer that wraps around and no division that is cut short, and the type that it then has."""
        from dyadspark.inputs.integers import without_wrapping

        if self._engine.name == "sail" and (precise := with_doubles(sql)) != sql:
            sql, kind = precise, self._type_of(precise) or kind
        if (widened := without_wrapping(sql, self._type_of, self._engine.wraps_integers)) == sql:
            return sql, kind
        if (wider := self._type_of(widened)) is not None:
            return widened, wider
        # A function such as date_add takes no long, so there an overflow is refused.
        return without_wrapping(sql, self._type_of, self._engine.wraps_integers, widens=False), kind

    @cached_property
    def _engine(self) -> Engine:
        return Engine.of(self._frame.sparkSession)

    def _type_of(self, sql: str) -> T.DataType | None:
        if sql.isdigit():
            return T.IntegerType() if int(sql) < 2**31 else T.LongType()
        if sql in self.names and sql.isidentifier():
            return self._schema[sql].dataType
        with suppress(PySparkException, ValueError):
            return (self._types.get(sql) or self._ask([sql])[sql]).dataType
        return None

    def _as_sql(self, text: str, as_written: bool = False) -> str:
        if (name := find_name(text, self.names)) is None:
            refuse_too_deep(text, self._engine)
            return with_spellings(text, self.names, everywhere=as_written and bool(dotted_name(text)))
        twin = AS_WRITTEN.format(name)
        return backticked(twin if as_written and twin in self.names else name)

    def _ask(self, texts: Sequence[str]) -> dict[str, T.StructField]:
        """Spark takes no aggregate, window or generator in a filter, and Sail no aggregate beside other columns."""
        plain = set(map(backticked, self.names))
        columns = [F.col(sql) if sql in plain else F.expr(sql) for sql in texts]
        found = self._frame.where(any_of([column.isNull() for column in columns])).select("*", *columns).schema
        self._types |= dict(zip(texts, found.fields[len(self.names) :], strict=True))
        return self._types

    def _unknown(self, role: str, text: str, error: Exception) -> InputError:
        if text.replace(" ", "_").isidentifier():
            own = [name for name in self.names if not name.endswith(AS_WRITTEN.format(""))]
            return InputError(fault(role, f": there is no column {text!r}. {suggest(text, own)}"))
        advice = "Write a Spark SQL expression with no aggregate, and put odd names in backticks."
        return EngineRefusal(
            fault(role, f": {text!r} is neither a column nor an expression of one row. {first_line(error)} {advice}")
        )


def resolve(frame: DataFrame, text: str, role: str) -> Field:
    return Resolver(frame).resolve(text, role)


def _not_of_one_row(role: str, text: str, what: str) -> InputError:
    advice = "Write what one row gives, such as duration."
    if role.startswith("metrics."):
        advice += " dyadspark does the summing itself, and an average is a metric of the kind mean."
    return InputError(fault(role, f": {text!r} has {what} in it, so it is not the value of one row. {advice}"))


def as_label(field: Field) -> Column:
    """A variant, stratum or segment as text: 1.0 reads 1, and NaN is null."""
    text = F.rtrim(field.column) if field.is_padded else field.column.cast("string")
    if field.is_float or isinstance(field.type, T.DecimalType):
        return F.when(text != "NaN", F.regexp_replace(text, r"\.0*$|(\.[0-9]*[1-9])0+$", "$1"))
    return text


def as_number(field: Field) -> Column:
    """A value that can be summed as a double: null for NaN, and a refusal for infinity or a word."""
    if isinstance(field.type, T.IntegralType):
        return field.column
    if isinstance(field.type, T.BooleanType):
        return field.column.cast("int")
    if isinstance(field.type, T.DecimalType):
        return field.column.cast("double")
    if isinstance(field.type, T.DayTimeIntervalType):
        return field.column.cast(T.DayTimeIntervalType()).cast("decimal(25, 6)").cast("double")  # in seconds
    if not (field.is_float or field.is_text):
        raise InputError(f"{field.description} is of the type {field.type.simpleString()}, not a number.")
    value = field.column.cast("double") if field.is_float else parse_number(field.column, field.description)
    infinite = refuse(f"{field.description} holds", value, ". Filter out infinite values, or replace them.")
    return F.when(F.abs(value) < _INFINITY, value).when(F.abs(value) == _INFINITY, infinite)


def parse_number(text: Column, description: str, plain: Column | None = None, hint: str = "") -> Column:
    """Text as a double. `plain` is the same text with a decimal point and no thousands marks."""
    word = F.lower(F.trim(text.cast("string")))
    plain = word if plain is None else plain
    return (
        F.when(plain.rlike(NUMBER), plain.cast("double"))
        .when(word.isNull() | word.isin(MISSING), None)
        .when(word.isin("true", "false"), (word == "true").cast("double"))
        .otherwise(refuse(f"{description} holds", text, f", which is not a number. Mend or filter it{hint}."))
    )
