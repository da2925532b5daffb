"""Results as plain text."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dyadspark.report.formats import printable
from dyadspark.report.summary import summarize
from dyadspark.report.text_table import TextTable
from dyadspark.spec.results import ResultData

_RULED_HEADER = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def as_text(result: ResultData, with_warnings: bool = True) -> str:
    summary, found = summarize(result), result.diagnostics
    lead = [summary.title, *filter(None, [summary.look])]
    for decision in found.get("decisions", ()):
        lead += [f"Decision for {decision['treatment']}: {decision['decision'].upper()}"]
        lead += [f"  - {reason}" for reason in decision["reasons"]]
        cautions = [caution["message"] for caution in decision.get("cautions", ())]
        lead += [f"  Caution: {message}" for message in cautions if message not in decision["reasons"]]
    warnings = [f"Warning: {warning['message']}" for warning in found["warnings"] if with_warnings]
    blocks = [
        _lines(lead),
        *map(_headed, summary.tables),
        _lines(summary.footnotes + warnings),
        _lines([summary.advice]),
    ]
    return "\n\n".join(blocks).rstrip()


def _lines(lines: Sequence[str]) -> str:
    return "\n".join(map(printable, lines))


def _headed(table: TextTable) -> str:
    # A metric is named once, above its rows.
    rows = [
        ["" if index and row[0] == table.rows[index - 1][0] else row[0], *row[1:]]
        for index, row in enumerate(table.rows)
    ]
    return f"{table.heading}\n{plain_table(table.header, rows, table.numeric)}".removeprefix("\n")


def plain_table(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[str]) -> str:
    """As wide as it needs to be: a number is never cut short to fit."""
    columns = [Column(Text(name), justify="right" if name in numeric else "left") for name in header]
    table = Table(*columns, box=_RULED_HEADER, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
