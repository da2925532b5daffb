"""Numbers and users' text as they are shown."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Mapping, Sequence

from dyadspark.spec.results import Row

BLANK = "-"


def printable(text: object) -> str:
    """Text that cannot move a terminal's cursor or start a new line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def number(value: float | None, signed: bool = False) -> str:
    """Four significant digits, and no exponent at everyday sizes."""
    sign = "+" if signed else ""
    if value is None:
        return BLANK
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:{sign}.4g}" if value else "0"
    return f"{value:{sign},.{max(0, 3 - math.floor(math.log10(abs(value))))}f}"


def percent(value: float | None, signed: bool = True) -> str:
    if value is None:
        return BLANK
    # A small effect keeps two digits, so that no end of an interval reads as zero when it is not.
    decimals = min(8, max(2, 1 - math.floor(math.log10(abs(value) * 100)))) if value else 2
    return f"{value:{'+' if signed else ''}.{decimals}%}"


def pvalue(value: float | None) -> str:
    return BLANK if value is None else "<0.0001" if value < 0.0001 else f"{value:.4f}"


def interval(row: Row) -> str:
    """The relative interval or, where there is none, the absolute one."""
    if row["rel_effect_ci_lower"] is not None:
        return f"[{percent(row['rel_effect_ci_lower'])}, {percent(row['rel_effect_ci_upper'])}]"
    if row["effect_ci_lower"] is not None:
        return f"[{number(row['effect_ci_lower'], True)}, {number(row['effect_ci_upper'], True)}]"
    return BLANK


def change(row: Row) -> str:
    """The estimate on the scale of its interval, and that interval."""
    if row["effect"] is None:
        return "no estimate"
    is_relative = row["rel_effect_ci_lower"] is not None
    return f"{percent(row['rel_effect']) if is_relative else number(row['effect'], True)} {interval(row)}"


def counts(by_name: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in by_name.items())


def level(alpha: float) -> str:
    return f"{100 - float(f'{100 * alpha:.2g}'):.10g}%"


def readout(row: Row) -> str:
    return f"{row['estimator']}/{row['variance']}"


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0] if rows else ())
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + printable(value)
