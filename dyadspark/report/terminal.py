"""Results as plain text."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dyadspark.report.formats import printable
from dyadspark.report.tables import look_sentence, summary_table
from dyadspark.spec.results import ResultData

_RULED_HEADER = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def as_text(result: ResultData, with_warnings: bool = True) -> str:
    table = summary_table(result)
    # A metric is named once, above its rows.
    rows = [
        ["" if index and row[0] == table.rows[index - 1][0] else row[0], *row[1:]]
        for index, row in enumerate(table.rows)
    ]
    warnings = [f"Warning: {warning['message']}" for warning in result.diagnostics["warnings"] if with_warnings]
    body = plain_table(table.header, rows, table.numeric)
    lead = [look] if result._kind == "run" and (look := look_sentence(result)) else []
    for decision in result.diagnostics.get("decisions", ()):
        lead += [f"Decision for {decision['treatment']}: {decision['decision'].upper()}"]
        lead += [f"  - {reason}" for reason in decision["reasons"]]
    return "\n".join(
        [*map(printable, [table.title, *lead]), "", body, "", *map(printable, table.footnotes + warnings)]
    ).rstrip()


def plain_table(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[str]) -> str:
    """As wide as it needs to be: a number is never cut short to fit."""
    columns = [Column(Text(name), justify="right" if name in numeric else "left") for name in header]
    table = Table(*columns, box=_RULED_HEADER, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
