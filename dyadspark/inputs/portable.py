"""The forms of expression that give the same values on Sail as on Spark.

Sail takes most of Spark SQL, but its decimals round otherwise, and its dates follow other rules.
So a form is trusted only if it is listed here. tests/inputs/test_portable.py runs each on both engines.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

from pyspark.sql import types as T
from sqlglot import exp

from dyadspark.inputs.sql_text import parsed, tokens

Kind = T.DataType
BOOLEAN, WHOLE, DOUBLE, TEXT, NULL = T.BooleanType(), T.LongType(), T.DoubleType(), T.StringType(), T.NullType()
FRACTION = T.DecimalType()  # a constant such as 1.5, which is exact until it meets a double
_TIMES = (T.DateType(), T.TimestampType(), T.TimestampNTZType())
_DAY = r"(19|20)\d\d-\d\d-\d\d"
_PATTERNS = ("[.]0$", "[.]0$|[^0-9A-Za-z]")  # those that our warnings recommend
_NAME_ESCAPES = re.compile(r"\\u00(22|24|27|5C|60)")
_TIME_FORMAT = r"(dd/MM/yyyy|MM/dd/yyyy)( HH:mm(:ss)?)?"


class _Unlisted(Exception):
    pass


def is_portable(text: str, schema: T.StructType) -> bool:
    return kind_of(text, schema) is not None


def kind_of(text: str, schema: T.StructType) -> Kind | None:
    """None unless it is portable."""
    with suppress(_Unlisted, RecursionError):
        return _kind(tree, schema) if _reads_alike(text) and (tree := parsed(text)) else None
    return None


def _reads_alike(text: str) -> bool:
    """Parsers differ on comments, on a doubled quote, and on escapes but those that `${experiment}` writes."""
    found = tokens(text)
    gaps = (
        [text[a.end : b.start] for a, b in pairwise(found)] + [text[: found[0].start], text[found[-1].end :]]
        if found
        else []
    )
    written = (text[token.start : token.end] for token in found)
    is_doubled = any(a.kind == b.kind == "STRING" for a, b in pairwise(found))
    has_escapes = any("\\" in _NAME_ESCAPES.sub("", piece) for piece in written)
    is_pattern = "\\" in text and any(token.kind == "LIKE" for token in found)
    return not (is_doubled or has_escapes or is_pattern or "".join(gaps).strip())


def _kind(node: exp.Expr, schema: T.StructType) -> Kind:
    if type(node) not in _FORMS:
        raise _Unlisted
    return _FORMS[type(node)](node, lambda part: _kind(part, schema) if part is not None else schema)


Of = Callable[[exp.Expr | None], Kind]  # the kind of a part; given None, the row's


def _require(condition: object, kind: Kind) -> Kind:
    if not condition:
        raise _Unlisted
    return kind


def _field(within: Kind, name: str) -> Kind:
    fields = within.fields if isinstance(within, T.StructType) else []
    found = [field.dataType for field in fields if field.name.lower() == name.lower()]
    _require(len(found) == 1, NULL)
    return WHOLE if isinstance(found[0], T.IntegralType) else found[0]


def _column(node: exp.Column, of: Of) -> Kind:
    kind = of(None)
    for part in node.parts:
        kind = _field(kind, part.name)
    return kind


def _constant(node: exp.Literal, of: Of) -> Kind:
    if node.is_string:
        return TEXT
    if "e" in node.name.lower():
        return DOUBLE
    return _require(len(node.name) < 16, FRACTION if "." in node.name else WHOLE)


def _common(nodes: Sequence[exp.Expr], of: Of, beside_double: Sequence[Kind] = (WHOLE,)) -> Kind:
    """The type in which these are compared, or of which one is picked."""
    kinds = {of(node) for node in nodes} - {NULL}
    if DOUBLE in kinds and kinds <= {DOUBLE, *beside_double}:
        return DOUBLE
    return _require(len(kinds) == 1 and kinds <= {BOOLEAN, WHOLE, TEXT, *_TIMES}, next(iter(kinds), NULL))


def _comparison(node: exp.Expr, of: Of) -> Kind:
    first, *rest = parts = list(node.iter_expressions())
    if of(first) in _TIMES and all(part.is_string and re.fullmatch(_DAY, part.name) for part in rest):
        return BOOLEAN
    if of(first) == WHOLE and {of(part) for part in rest} == {FRACTION}:
        return BOOLEAN
    if isinstance(node, exp.In) and of(first) == DOUBLE:  # Sail's lists tell 0 from −0
        _require(all(part.is_number and float(part.to_py()) for part in rest), NULL)
    return _require(_common(parts, of), BOOLEAN)


def _arithmetic(node: exp.Expr, of: Of) -> Kind:
    """On integers too, as integers.py keeps them from wrapping around."""
    kind = _common(list(node.iter_expressions()), of, (WHOLE, FRACTION))
    return _require(kind in (WHOLE, DOUBLE), kind)


def _division(node: exp.Div, of: Of) -> Kind:
    """Of two integers too, as that gives a double."""
    return _require(_common([node.this, node.expression], of, (WHOLE, FRACTION)) in (WHOLE, DOUBLE), DOUBLE)


def _sign(node: exp.Neg | exp.Abs, of: Of) -> Kind:
    return _require(of(node.this) in (WHOLE, DOUBLE) or node.this.is_number, of(node.this))


def _choice(node: exp.If | exp.Case, of: Of) -> Kind:
    cases, other = (node.args["ifs"], "default") if isinstance(node, exp.Case) else ([node], "false")
    _require(all(of(case.this) == BOOLEAN for case in cases) and not (isinstance(node, exp.Case) and node.this), NULL)
    first, *rest = branches = [*(case.args["true"] for case in cases), *filter(None, [node.args.get(other)])]
    # Sail declares the first branch's type for the whole, so that one must hold the others.
    fits = of(first) != WHOLE or all(part == first or (part.is_int and abs(part.to_py()) < 128) for part in rest)
    return _require(fits and _common(branches, of) == of(first), of(first))


def _of(allowed: Sequence[Kind], result: Kind) -> Callable[[exp.Expr, Of], Kind]:
    return lambda node, of: _require(all(of(part) in allowed for part in node.iter_expressions()), result)


def _cast(node: exp.Cast, of: Of) -> Kind:
    source, target = of(node.this), node.to.sql(dialect="spark")
    allowed = {
        "DOUBLE": ((WHOLE, DOUBLE, FRACTION), DOUBLE),
        "STRING": ((WHOLE, TEXT), TEXT),
        "BIGINT": ((WHOLE,), WHOLE),
    }
    if target == "DATE" and node.this.is_string and re.fullmatch(_DAY, node.this.name):
        return T.DateType()
    sources, result = allowed.get(target, ((), NULL))
    return _require(source in sources, result)


def _with_constants(node: exp.Expr, of: Of) -> Kind:
    """A function of text whose other arguments are among those that were tried."""
    text, *rest = node.iter_expressions()
    name, constants = node.name.lower() if isinstance(node, exp.Anonymous) else node.key, [part.name for part in rest]
    _require(of(text) == TEXT and all(part.is_string for part in rest), NULL)
    if name == "to_timestamp_ntz":
        return _require(len(rest) == 1 and re.fullmatch(_TIME_FORMAT, constants[0]), T.TimestampNTZType())
    if name == "regexpreplace":
        return _require(len(rest) == 2 and constants[0] in _PATTERNS and not constants[1], TEXT)
    return _require(name == "like" and len(rest) == 1, BOOLEAN)


def _among(node: exp.Expr, of: Of) -> Kind:
    return _common(list(node.iter_expressions()), of)


_FORMS: dict[type, Callable[..., Kind]] = {
    exp.Column: _column,
    exp.Literal: _constant,
    exp.Boolean: lambda node, of: BOOLEAN,
    exp.Null: lambda node, of: NULL,
    exp.Paren: lambda node, of: of(node.this),
    exp.Is: lambda node, of: _require(of(node.this) and isinstance(node.expression, exp.Null), BOOLEAN),
    exp.Div: _division,
    exp.Nullif: lambda node, of: _require(_among(node, of) != DOUBLE, _among(node, of)),
    **dict.fromkeys([exp.And, exp.Or, exp.Not], _of([BOOLEAN], BOOLEAN)),
    **dict.fromkeys([exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.LT, exp.LTE, exp.GT, exp.GTE], _comparison),
    **dict.fromkeys([exp.In, exp.Between], _comparison),
    **dict.fromkeys([exp.Add, exp.Sub, exp.Mul], _arithmetic),
    **dict.fromkeys([exp.Neg, exp.Abs], _sign),
    **dict.fromkeys([exp.If, exp.Case], _choice),
    **dict.fromkeys([exp.Coalesce, exp.Greatest, exp.Least], _among),
    **dict.fromkeys([exp.Cast, exp.TryCast], _cast),
    **dict.fromkeys([exp.Lower, exp.Upper, exp.Trim], _of([TEXT], TEXT)),
    exp.Concat: _of([TEXT, WHOLE], TEXT),
    **dict.fromkeys([exp.Like, exp.RegexpReplace, exp.Anonymous], _with_constants),
}
