"""The pieces of a whole query on which Sail and Spark could differ. Picking, joining and stacking rows cannot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import types as T
from sqlglot import exp

from dyadspark.inputs.fields import Expression
from dyadspark.inputs.portable import kind_of
from dyadspark.inputs.sql_text import parsed

_FRAME = (exp.Subquery, exp.Select, exp.Union, exp.With, exp.CTE, exp.From, exp.Join, exp.Where, exp.Alias, exp.Group)
_PLAIN = (exp.Table, exp.TableAlias, exp.Identifier, exp.Star, exp.Column, exp.Distinct)


def doubtful_pieces(query: Expression, spark: SparkSession) -> list[Expression]:
    if not (tree := parsed(query.text)):
        return [query]
    schema = _columns_read(tree, spark)
    pieces = [piece for piece in _pieces(tree) if kind_of(_bare(piece), schema) is None]
    for union in tree.find_all(exp.Union):  # each engine has its own rules for two types in one column
        for first, second in zip(union.left.selects, union.right.selects, strict=False):
            kinds = {kind_of(_bare(each.unalias()), schema) for each in (first, second)} - {T.NullType()}
            pieces += [second] if len(kinds) > 1 and None not in kinds else []
    return [Expression(f"{piece.sql('spark')} in sql", _bare(piece), schema) for piece in pieces]


def _pieces(node: exp.Expr) -> Iterator[exp.Expr]:
    if isinstance(node, exp.Min | exp.Max | exp.Count) or type(node) in _FRAME:
        for part in node.iter_expressions():
            yield from _pieces(part)
    elif not isinstance(node, _PLAIN) or any(node.args.get(key) for key in ("sample", "pivots", "replace")):
        yield node


def _bare(piece: exp.Expr) -> str:
    """Without the tables' names before its columns."""
    return piece.transform(lambda node: exp.Column(this=node.this) if isinstance(node, exp.Column) else node).sql(
        "spark"
    )


def _columns_read(tree: exp.Expr, spark: SparkSession) -> T.StructType:
    """Those of its tables. A name that has two types, or that the query gives to a value of its own, is left out."""
    kinds: dict[str, set[T.DataType]] = {}
    for table in tree.find_all(exp.Table):
        with suppress(PySparkException):  # it is one of the query's own
            for field in spark.sql(f"SELECT * FROM {table.sql('spark')}").schema:
                kinds.setdefault(field.name.lower(), set()).add(field.dataType)
    inner = (each for each in tree.find_all(exp.Alias) if each.find_ancestor(exp.From, exp.Join, exp.CTE))
    own = {each.alias.lower() for each in inner}
    return T.StructType(
        [T.StructField(name, both.pop()) for name, both in kinds.items() if len(both) == 1 and name not in own]
    )
