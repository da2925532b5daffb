"""Integer arithmetic in users' SQL that never wraps around: it is done in 64 bits, and refused beyond those.

Spark in ANSI mode refuses an overflow by itself. On Sail, and with that mode off, the result is compared with the same
arithmetic on doubles. The user's text is only added to, and never written anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from pyspark.sql import types as T
from sqlglot import exp

from dyadspark.engines.failures import refusal_as_sql
from dyadspark.errors import EngineRefusal
from dyadspark.inputs.sql_text import depends_on_reading, parsed, place_of, text_of, tokens

TypeOf = Callable[[str], T.DataType | None]  # of an operand. None where it cannot be told, as in a query or a lambda
_SIGNS: dict[type, str] = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*"}
_ARITHMETIC = (*_SIGNS, exp.Neg, exp.Abs, exp.Paren)
_BITS: dict[T.DataType, int] = {T.ByteType(): 7, T.ShortType(): 15, T.IntegerType(): 31, T.LongType(): 63}
_OVERFLOW = "integer arithmetic in an expression of the job overflows. Write its operands as CAST(... AS DOUBLE)."


def without_wrapping(text: str, type_of: TypeOf, wraps: bool, widens: bool = True) -> str:
    """`wraps` tells that the engine would not refuse an overflow."""
    if not (tree := parsed(text)):
        if wraps and _has_operator(text):
            raise EngineRefusal(
                "this session lets integer arithmetic wrap around, and some of the job's SQL is too unusual to be "
                "checked for that. Simplify it, or run it on Spark with spark.sql.ansi.enabled set to true."
            )
        return text
    source, pieces = _Source(text, type_of), list[tuple[int, int, str]]()
    for node, before, after in source.additions(tree, wraps, widens):
        if not (place := place_of(node, text)):
            raise EngineRefusal(f"{node.sql()} cannot be checked for an overflow. Write its operands as doubles.")
        # At one place, what closes comes first, and the outer of two parts opens first and closes last.
        pieces += [(place[0], node.depth, before), (place[1], -node.depth - 1, after)]
    for position, _, piece in sorted(pieces, key=lambda each: each[:2], reverse=True):
        text = text[:position] + piece + text[position:]
    return text


@dataclass(frozen=True)
class _Source:
    text: str
    type_of: TypeOf

    def additions(self, tree: exp.Expr, wraps: bool, widens: bool) -> Iterator[tuple[exp.Expr, str, str]]:
        """Parts of the tree, each with what goes before and after it."""
        for node in tree.walk(prune=lambda node: isinstance(node, exp.Interval | exp.Limit | exp.WindowSpec)):
            if isinstance(node, _ARITHMETIC) and not isinstance(node, exp.Paren) and self._is_outermost(node):
                is_widened, bits = widens and not _is_hashed(node), self._bits(node) or 0
                yield from ((each, "(", " + 0L)") for each in self._narrow_operands(node) if is_widened)
                if wraps and bits > (63 if is_widened else 7):
                    yield from self._guard(node, node, 1e-5)
            elif (
                wraps
                and isinstance(node, exp.Cast)
                and not node.args.get("safe")
                and node.to.is_type("tinyint", "smallint", "int")
            ):
                yield from self._guard(node, node.this, 1)

    def _is_outermost(self, node: exp.Expr) -> bool:
        """Of the arithmetic around it that is on integers."""
        parent = node.parent
        while isinstance(parent, exp.Paren):
            parent = parent.parent
        # In a query, some places take only a plain constant.
        in_query = node.find_ancestor(exp.Select) and not isinstance(parent, exp.Predicate)
        is_constant = node.is_number or (in_query and not node.find(exp.Column))
        is_inner = parent is not None and isinstance(parent, _ARITHMETIC) and self._bits(parent) is not None
        return not is_constant and not is_inner and self._bits(node) is not None

    def _bits(self, node: exp.Expr) -> float | None:
        """How many its size can take. None for what is no integer, and infinite for what may be one."""
        if node.is_int:
            return math.inf if node.find_ancestor(exp.Select) else abs(node.to_py()).bit_length()
        if not isinstance(node, _ARITHMETIC):
            kind = self._type(node)
            return None if node.is_number else math.inf if kind is None else _BITS.get(kind)
        operands = [self._bits(operand) for operand in node.iter_expressions()]
        known = [bits for bits in operands if bits is not None]
        if len(known) < len(operands):
            return None
        return sum(known) + 1 if isinstance(node, exp.Mul) else max(known) + (not isinstance(node, exp.Paren))

    def _narrow_operands(self, node: exp.Expr) -> Iterator[exp.Expr]:
        """The first operand of each step, as the step then has its width."""
        first = node.this.unnest()
        if not _is_step(first) and _BITS.get(self._type(first) or T.LongType(), 63) < 63:
            yield first
        for operand in (each.unnest() for each in node.iter_expressions()):
            yield from self._narrow_operands(operand) if _is_step(operand) else ()

    def _guard(self, node: exp.Expr, exact: exp.Expr, slack: float) -> Iterator[tuple[exp.Expr, str, str]]:
        if not depends_on_reading(own := text_of(node, self.text)):
            size = self._in_doubles(exact, as_size=True)
            opening = "CASE WHEN NOT coalesce(abs({} - {}) > 1e-6D * {} + {}D, false) THEN "
            yield (
                node,
                opening.format(self._in_doubles(exact), self._as_double(node, own), size, slack),
                f" ELSE {refusal_as_sql(_OVERFLOW)} END",
            )

    def _in_doubles(self, node: exp.Expr, as_size: bool = False) -> str:
        """`as_size` adds the terms' sizes, which is the scale of the rounding error."""
        if not _is_step(node := node.unnest()):
            value = self._as_double(node, text_of(node, self.text))
            return f"abs({value})" if as_size else value
        first, *rest = (self._in_doubles(operand, as_size) for operand in node.iter_expressions())
        if not rest:
            return f"abs({first})" if as_size or isinstance(node, exp.Abs) else f"(-{first})"
        return f"({first} {_SIGNS[type(node)].replace('-', '+') if as_size else _SIGNS[type(node)]} {rest[0]})"

    def _as_double(self, node: exp.Expr, sql: str) -> str:
        """Any type can go by way of text, and what is no number is then null."""
        if not isinstance(self._type(node), T.NumericType):
            return f"try_cast(CAST({sql} AS STRING) AS DOUBLE)"
        if _is_step(node) and not _is_hashed(node):
            sql = without_wrapping(sql, self.type_of, wraps=False)
        return f"CAST({sql} AS DOUBLE)"

    def _type(self, node: exp.Expr) -> T.DataType | None:
        return None if node.find_ancestor(exp.Lambda, exp.Select) else self.type_of(text_of(node, self.text))


def _is_step(node: exp.Expr) -> bool:
    return isinstance(node, _ARITHMETIC) and not node.is_number


def _is_hashed(node: exp.Expr) -> bool:
    """A hash goes by its argument's type."""
    call = node.find_ancestor(exp.Anonymous)
    return call is not None and call.name.lower() in ("hash", "xxhash64")


def _has_operator(text: str) -> bool:
    return any(
        token.kind in ("PLUS", "DASH", "STAR") and before.kind not in ("SELECT", "DOT", "COMMA", "L_PAREN")
        for before, token in pairwise(tokens(text))
    )
