"""Arithmetic on named means, as a tree: read from text, and worked out with its gradient."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from dyadspark.errors import InputError, Undefined

MOST_TERMS = 200
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)")


@dataclass(frozen=True)
class Operation:
    sign: str
    left: Tree
    right: Tree


Tree = float | str | Operation


def parse(text: str) -> Tree:
    """Python's parser gives the shape, and nothing is run. It never sees a name, so a name may be any word."""
    names: list[str] = []

    def numbered(match: re.Match[str]) -> str:
        names.append(match[1] or match[2])
        return f" _{len(names) - 1} "

    def tree_of(node: ast.expr) -> Tree:
        match node:
            case ast.Name(id=number):
                return names[int(number[1:])]
            case ast.Constant(value=int() | float() as value) if math.isfinite(value):
                return float(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return Operation("*", -1.0 if isinstance(sign, ast.USub) else 1.0, tree_of(operand))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
                return Operation(_SIGNS[type(sign)], tree_of(left), tree_of(right))
        raise SyntaxError

    plain = " ".join(_NAME.sub(numbered, text).translate(str.maketrans("−×÷#", "-*/?")).split())
    if len(re.findall(r"[-+*/(]", plain)) >= MOST_TERMS:
        raise InputError(f"the formula is too long: the limit is {MOST_TERMS} terms.")
    try:
        return tree_of(ast.parse(plain, mode="eval").body)
    except (SyntaxError, ValueError, OverflowError):
        raise InputError(
            f"the formula {text!r} cannot be read. Write metrics' names and numbers, with + - * / and brackets, as in "
            "revenue - 0.3 * payments. Put a name that has other characters in backticks."
        ) from None


def nodes(tree: Tree) -> Iterator[Tree]:
    yield tree
    if isinstance(tree, Operation):
        yield from nodes(tree.left)
        yield from nodes(tree.right)


def names_in(tree: Tree) -> list[str]:
    return list(dict.fromkeys(node for node in nodes(tree) if isinstance(node, str)))


def divisions(tree: Tree) -> list[Operation]:
    return [node for node in nodes(tree) if isinstance(node, Operation) and node.sign == "/"]


def substituted(tree: Tree, for_name: Callable[[str], Tree]) -> Tree:
    if isinstance(tree, Operation):
        return Operation(tree.sign, substituted(tree.left, for_name), substituted(tree.right, for_name))
    return for_name(tree) if isinstance(tree, str) else tree


def degree(tree: Tree) -> int | None:
    """The power by which it grows when all its means grow alike: 0 for a ratio. None where there is no such power."""
    if not isinstance(tree, Operation):
        return int(isinstance(tree, str))
    left, right = degree(tree.left), degree(tree.right)
    if left is None or right is None:
        return None
    return {"*": left + right, "/": left - right}.get(tree.sign, left if left == right else None)


def only_adds(tree: Tree) -> bool:
    """Whether it is a sum of its means, each times a number."""
    if not isinstance(tree, Operation):
        return isinstance(tree, str)
    left, right = only_adds(tree.left), only_adds(tree.right)
    if tree.sign in "+-":
        return left and right
    return (left and not names_in(tree.right)) or (tree.sign == "*" and right and not names_in(tree.left))


def evaluate(
    tree: Tree, names: Sequence[str], means: Sequence[float], if_zero: str = ""
) -> tuple[float, Sequence[float]]:
    """Its value, and its gradient in the means of those names. `if_zero` says why a denominator may be zero."""
    import numpy as np  # here, so that the command line starts without it

    def at(node: Tree) -> tuple[float, np.ndarray]:
        if isinstance(node, str):
            return means[names.index(node)], np.array([float(name == node) for name in names])
        if not isinstance(node, Operation):
            return node, np.zeros(len(names))
        (a, of_a), (b, of_b) = at(node.left), at(node.right)
        if node.sign == "*":
            return a * b, of_a * b + a * of_b
        if node.sign != "/":
            return (a + b, of_a + of_b) if node.sign == "+" else (a - b, of_a - of_b)
        if b == 0:
            raise Undefined(if_zero or "the ratio's denominator is zero in a variant")
        return a / b, (of_a - a / b * of_b) / b

    value, gradient = at(tree)
    return value, gradient.tolist()


def quotient(means: Sequence[float]) -> tuple[float, Sequence[float]]:
    """The first mean over the second, and its gradient in the two."""
    return evaluate(Operation("/", "a", "b"), ["a", "b"], means)
