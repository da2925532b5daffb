"""Telling cheaply where an expression may be null.

Null values are counted in all rows, enrolled or not. Hundreds of metrics often read a few columns, and then testing
those columns spares working each metric out for rows that nothing else needs.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.inputs.fields import Field
from dyadspark.inputs.sql_text import backticked, parsed

if TYPE_CHECKING:
    from sqlglot import exp

# From floats below this size, arithmetic makes no infinity or NaN.
ORDINARY = 1e18
# By sqlglot's keys: what each takes and gives. None is any one kind, and none of them makes a null of its own.
_FORMS: dict[str, tuple[str | None, str | None]] = {
    **dict.fromkeys(["paren", "coalesce", "greatest", "least"], (None, None)),
    **dict.fromkeys(["add", "sub", "mul", "neg", "abs"], ("number", "number")),
    **dict.fromkeys(["eq", "neq", "lt", "lte", "gt", "gte", "in", "between"], (None, "boolean")),
    **dict.fromkeys(["and", "or", "not"], ("boolean", "boolean")),
    **dict.fromkeys(["lower", "upper", "trim"], ("text", "text")),
    "like": ("text", "boolean"),
}


class _MayMakeNulls(Exception):
    pass


def may_be_null(values: Iterable[tuple[Field, Column]]) -> list[Column]:
    """Tests, one of which holds for each row in which a field's value is null, or would be refused."""
    tests, columns = [], dict[str, T.DataType]()
    for field, value in values:
        if (own := _sources(field)) is None:
            tests.append(value.isNull())
        columns |= own or {}
    for name, kind in columns.items():
        is_float = isinstance(kind, T.FloatType | T.DoubleType)
        tests.append(F.col(name).isNull() | ~(F.abs(name) < ORDINARY) if is_float else F.col(name).isNull())
    return tests


def _sources(field: Field) -> dict[str, T.DataType] | None:
    """The columns that an expression reads, if it is null only where one of them is."""
    expression, columns = field.expression, dict[str, T.DataType]()
    can_overflow = isinstance(field.type, T.DecimalType) and field.type.precision == 38
    if not (expression and expression.schema and (tree := parsed(expression.text))) or field.is_text or can_overflow:
        return None
    try:
        _kind(tree, expression.schema, columns)
    except (_MayMakeNulls, RecursionError):
        return None
    return columns


def _kind(node: exp.Expr | None, schema: T.StructType, columns: dict[str, T.DataType]) -> str:
    """Kinds may not mix, as a cast from text can give null. Adds to `columns` those that it meets."""
    from sqlglot import exp

    def common(parts: Iterable[exp.Expr | None], wanted: str | None = None) -> str:
        kind, *others = {_kind(part, schema, columns) for part in parts}.union(filter(None, [wanted]))
        if others:
            raise _MayMakeNulls
        return kind

    if isinstance(node, exp.Column):
        return _column_kind([part.name for part in node.parts], schema, columns)
    if isinstance(node, exp.Literal | exp.Boolean):
        return "text" if node.is_string else "number" if node.is_number else "boolean"
    if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
        return "boolean"
    if isinstance(node, exp.Div) and node.expression.is_number and node.expression.to_py():
        return common([node.this], "number")
    if isinstance(node, exp.Cast) and node.to.is_type("double"):
        return common([node.this], "number")
    if isinstance(node, exp.If) or (isinstance(node, exp.Case) and not node.this):
        cases, other = (node.args["ifs"], "default") if isinstance(node, exp.Case) else ([node], "false")
        return common([*(case.args["true"] for case in cases), node.args.get(other)])
    if node is None or node.key not in _FORMS:
        raise _MayMakeNulls
    takes, gives = _FORMS[node.key]
    taken = common(node.iter_expressions(), takes)
    return gives or taken


def _column_kind(path: list[str], schema: T.StructType, columns: dict[str, T.DataType]) -> str:
    kind: T.DataType = schema
    for name in path:
        found = [each for each in kind if each.name.lower() == name.lower()] if isinstance(kind, T.StructType) else []
        if len(found) != 1:
            raise _MayMakeNulls
        kind = found[0].dataType
    columns[".".join(map(backticked, path))] = kind
    if isinstance(kind, T.IntegralType | T.FloatType | T.DoubleType):
        return "number"
    if isinstance(kind, T.StringType | T.BooleanType):
        return "text" if isinstance(kind, T.StringType) else "boolean"
    raise _MayMakeNulls
