"""Reading the SQL that users write, with sqlglot. It is loaded late, as a job of plain columns needs none of it.

Names are found from tokens, since sqlglot splits any Spark SQL into those, but cannot parse all of it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from sqlglot import exp

MOST_UNPLACED_TOKENS = 24  # brackets and keywords before a part's first name or constant, or after its last
FILE_FORMATS = ("parquet", "orc", "csv", "json", "avro", "text", "delta")
_EQUALITY = ("EQ", "NEQ", "NULLSAFE_EQ")
_ENDS_OF_AN_OPERAND = ("", "AND", "OR", "R_PAREN", "COMMA", "THEN")
# These depend on where a row is read, and not only on its values.
_NOT_OF_THE_ROW = ("spark_partition_id", "monotonically_increasing_id", "rand", "randn", "random", "uuid")
_OPERATORS = (
    "AND",
    "OR",
    "NOT",
    "PLUS",
    "DASH",
    "STAR",
    "SLASH",
    "MOD",
    "DIV",
    "DPIPE",
    "PIPE",
    "AMP",
    "CARET",
    "TILDE",
)
_GENERATORS = ("explode", "posexplode", "inline", "stack", "json_tuple")


class Token(NamedTuple):
    kind: str  # sqlglot's name for it, such as STRING, or IDENTIFIER for a name in backticks
    value: str
    start: int
    end: int

    @property
    def is_name(self) -> bool:
        """A keyword may be a column's name too."""
        is_word = self.value.replace("_", "a").isalnum() and not self.kind.endswith(("STRING", "NUMBER"))
        return is_word or self.kind == "IDENTIFIER"


@dataclass(frozen=True)
class Reference:
    """A name with any path into it. `calls[0].secs` and `calls['secs']` both have the parts calls and secs."""

    parts: Sequence[Token]
    end: int
    is_call: bool
    meets: Literal["text", "number"] | None  # the kind of constant that it is compared with

    @property
    def names(self) -> list[str]:
        return [part.value for part in self.parts]


@lru_cache(4096)
def tokens(text: str) -> Sequence[Token]:
    """None where a quote is left open, which the engine will report."""
    if text.isidentifier():
        return [Token("VAR", text, 0, len(text))]
    import sqlglot

    try:
        found = sqlglot.tokenize(f"({text}\n)", "spark")  # or a first word such as `show` would start a command
    except sqlglot.errors.SqlglotError:
        return []
    return [Token(token.token_type.name, token.text, token.start - 1, token.end) for token in found[1:-1]]


@lru_cache(4096)
def parsed(text: str) -> exp.Expr | None:
    """An expression or a query, in brackets. Callers share the tree, and must not change it."""
    import sqlglot

    try:
        return sqlglot.parse_one(f"({text}\n)", dialect="spark")
    except (sqlglot.errors.SqlglotError, RecursionError):
        return None


def depth_of(text: str) -> int:
    """How deep its tree may be. Each bracket is a level, and so is each operator in a row of them."""
    levels, deepest, depth = [0], 0, 0
    for token in tokens(text) or [Token("L_PAREN", "(", 0, 0)] * text.count("("):
        if token.kind in ("L_PAREN", "L_BRACKET", "CASE"):
            levels.append(0)
            depth += 1
        elif token.kind in ("R_PAREN", "R_BRACKET", "END") and levels[1:]:
            depth -= 1 + levels.pop()
        elif token.kind in ("COMMA", "WHEN", "SELECT", "WHERE"):
            depth, levels[-1] = depth - levels[-1], 0
        elif token.kind in _OPERATORS:
            depth, levels[-1] = depth + 1, levels[-1] + 1
        deepest = max(deepest, depth)
    return deepest


def place_of(node: exp.Expr, text: str) -> tuple[int, int] | None:
    """Where a part of `parsed(text)` starts and ends. The tree has places only for names and constants, so the
    stretch around those is widened until it parses to the same part.
    """
    found, known = tokens(text), [each.meta for each in node.walk() if "start" in each.meta]
    if not known:
        return None
    low, high = min(meta["start"] for meta in known) - 1, max(meta["end"] for meta in known)
    inside = [index for index, token in enumerate(found) if token.start >= low and token.end <= high]
    for before, after in sorted(product(range(MOST_UNPLACED_TOKENS), repeat=2), key=sum) if inside else ():
        if (first := inside[0] - before) < 0 or (last := inside[-1] + after) >= len(found):
            continue
        kinds, start, end = [token.kind for token in found[first : last + 1]], found[first].start, found[last].end
        is_balanced = kinds.count("L_PAREN") == kinds.count("R_PAREN")
        if is_balanced and (tree := parsed(text[start:end])) and tree.this == node:
            return start, end
    return None


def text_of(node: exp.Expr, text: str) -> str:
    """As the user wrote it, where that can be found."""
    return text[slice(*place)] if (place := place_of(node, text)) else node.sql(dialect="spark")


def references(text: str) -> Iterator[Reference]:
    found = tokens(text)
    kinds = [*(token.kind for token in found), *[""] * 4]  # so that a look past either end finds a blank
    for first, token in enumerate(found):
        if not token.is_name or kinds[first - 1] == "DOT":
            continue
        parts, after = [token], first + 1
        while kinds[after] == "L_BRACKET" or (kinds[after] == "DOT" and kinds[after + 1]):
            if kinds[after] == "DOT" or kinds[after + 1 : after + 3] == ["STRING", "R_BRACKET"]:
                parts.append(found[after + 1])
            after = after + 2 if kinds[after] == "DOT" else _after_brackets(kinds, after, len(found))
        meets = _constant_beside(kinds[max(first - 2, 0) : first], kinds[after : after + 4])
        yield Reference(parts, found[after - 1].end, kinds[after] == "L_PAREN", meets)


def _after_brackets(kinds: Sequence[str], opening: int, count: int) -> int:
    depth = 0
    for index in range(opening, count):
        depth += (kinds[index] == "L_BRACKET") - (kinds[index] == "R_BRACKET")
        if not depth:
            return index + 1
    return count


def _constant_beside(before: list[str], after: list[str]) -> Literal["text", "number"] | None:
    operator, *operand = after[1:] if after[0] == "NOT" else after
    if operator in (*_EQUALITY, "LIKE", "ILIKE", "RLIKE") and operand[0] == "STRING":
        return "text"
    if operator == "IN" and operand[:2] == ["L_PAREN", "STRING"]:
        return "text"
    if before in (["STRING", each] for each in _EQUALITY) and after[0] in _ENDS_OF_AN_OPERAND:
        return "text"
    if operator in (*_EQUALITY, "LT", "LTE", "GT", "GTE", "BETWEEN") and operand[operand[0] == "DASH"] == "NUMBER":
        return "number"
    return None


def dotted_name(text: str) -> list[Token] | None:
    """The parts of a name such as `db.results`. None for any other text."""
    found = tokens(text)
    parts, dots = list(found[::2]), found[1::2]
    is_unbroken = sum(token.end - token.start for token in found) == len(text) and len(parts) > len(dots)
    is_dotted = all(part.is_name or part.value.isdigit() for part in parts) and all(dot.kind == "DOT" for dot in dots)
    return parts if is_unbroken and is_dotted else None


def has_lambda(text: str) -> bool:
    return any(token.kind == "ARROW" for token in tokens(text))


def counts_distinct(text: str) -> bool:
    """As in `distinct callee` or `count(distinct callee)`."""
    words = [token.value.lower() for token in tokens(text)]
    return (words[:1] == ["distinct"] and len(words) > 1) or words[:3] == ["count", "(", "distinct"]


def depends_on_reading(text: str) -> bool:
    """Whether two reads of one row may give two values, or a copy of the row none."""
    names = ((reference.names[0].lower(), reference.is_call) for reference in references(text))
    return any(
        name in _NOT_OF_THE_ROW or name.startswith("input_file") if is_call else name == "_metadata"
        for name, is_call in names
    )


def across_rows(text: str) -> Literal["an aggregate", "a window function", "a generator"] | None:
    """What in an expression reads or makes other rows. A subquery may."""
    from sqlglot import exp

    tree = parsed(text)
    for node in tree.walk(prune=lambda node: isinstance(node, exp.Select)) if tree else ():
        if isinstance(node, exp.Window):
            return "a window function"
        if isinstance(node, exp.AggFunc):
            return "an aggregate"
        if isinstance(node, exp.Func):
            name = node.name if isinstance(node, exp.Anonymous) else node.sql_name()
            if name.lower().removesuffix("_outer") in _GENERATORS:
                return "a generator"
    return None


def files_in(query: str) -> list[Token]:
    """The paths that a query reads, as in parquet.`calls`."""
    found = (reference.parts for reference in references(query) if len(reference.parts) == 2)
    return [path for form, path in found if form.value.lower() in FILE_FORMATS and path.kind == "IDENTIFIER"]


def reads_only_files(query: str) -> bool:
    """False if it may need a catalog."""
    from sqlglot import exp

    if not (files_in(query) and (tree := parsed(query.rstrip().rstrip(";")))):
        return False
    own = {each.alias.lower() for each in tree.find_all(exp.CTE)}
    return all(
        table.db.lower() in FILE_FORMATS and table.this.quoted if table.db else table.name.lower() in own
        for table in tree.find_all(exp.Table)
        if isinstance(table.this, exp.Identifier) or table.this.name.lower() == "identifier"
    )


def with_doubles(text: str) -> str:
    """For Sail. A constant such as 0.0 is a decimal: a division by it keeps only four places, and in a union it turns
    a column of doubles into decimals.
    """
    from sqlglot import exp

    def is_at_risk(constant: exp.Expr) -> bool:
        parent = constant.parent
        while isinstance(parent, exp.Neg | exp.Paren | exp.Alias | exp.Mul):
            parent = parent.parent
        in_union = isinstance(parent, exp.Select) and parent.find_ancestor(exp.SetOperation) is not None
        return in_union or isinstance(parent, exp.Div)

    decimals = [token for token in tokens(text) if re.fullmatch(r"\d+\.\d*", text[token.start : token.end])]
    if not (decimals and (tree := parsed(text))):
        return text
    starts = {each.meta["start"] - 1 for each in tree.find_all(exp.Literal) if each.meta and is_at_risk(each)}
    return replaced(text, [(token, f"{token.value}D") for token in decimals if token.start in starts])


def replaced(text: str, changes: Sequence[tuple[Token, str]]) -> str:
    for token, new in sorted(changes, key=lambda change: -change[0].start):
        text = text[: token.start] + new + text[token.end :]
    return text


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
