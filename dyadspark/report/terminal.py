"""Results as plain text."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dyadspark.report.formats import printable
from dyadspark.report.sentences import afterword, cautions, distinct_decisions, headline, main_reasons, other_warnings
from dyadspark.report.summary import summarize
from dyadspark.report.text_table import TextTable
from dyadspark.report.worth import undecided_worth, worth
from dyadspark.spec.results import ResultData

_RULED_HEADER = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def as_text(result: ResultData, way_to_all: str, everything: bool = False, with_warnings: bool = True) -> str:
    """Unless `everything` is wanted, a line tells the reader the `way_to_all` the tables."""
    summary, found = summarize(result), result.findings
    lead = [summary.title, *filter(None, [summary.dates])]
    for decision in distinct_decisions(found):
        lead += [f"Decision: {headline(decision, found.get('monitor'))}"]
        lead += [f"  - {reason}" for reason in main_reasons(decision)]
        lead += [f"  {line}" for line in (*worth(result, decision["treatment"]), *afterword(decision))]
        lead += [f"  Caution: {message}" for message in cautions(decision)]
    lead += undecided_worth(result)
    facts = summary.facts + [f"Warning: {message}" for message in other_warnings(found) if with_warnings]
    if hidden := [table.heading.lower() for table in summary.tables if table.is_aside and not everything]:
        facts.append(f"For {' and '.join(hidden)}, use {way_to_all}.")
    tables = [_headed(table) for table in summary.tables if everything or not table.is_aside]
    return "\n\n".join([_lines(lead), *tables, _lines(facts), _lines([summary.advice])]).rstrip()


def _lines(lines: Sequence[str]) -> str:
    return "\n".join(map(printable, lines))


def _headed(table: TextTable) -> str:
    # A metric is named once, above its rows.
    rows = [
        ["" if index and row[0] == table.rows[index - 1][0] else row[0], *row[1:]]
        for index, row in enumerate(table.rows)
    ]
    blocks = [table.heading, plain_table(table.header, rows, table.numeric), _lines(table.footnotes)]
    return "\n".join(filter(None, blocks))


def plain_table(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[str]) -> str:
    """As wide as it needs to be: a number is never cut short to fit."""
    columns = [Column(Text(name), justify="right" if name in numeric else "left") for name in header]
    table = Table(*columns, box=_RULED_HEADER, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
