"""Tables of text, which the terminal, the notebook and the page all show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.report.formats import BLANK, number
from dyadspark.spec.results import ResultData, Row

Cell = Callable[[Row], str]


@dataclass(frozen=True)
class TextTable:
    heading: str
    header: list[str]
    rows: list[list[str]]
    numeric: set[str]
    is_aside: bool = False  # a notebook folds it away


@dataclass(frozen=True)
class Summary:
    title: str
    tables: list[TextTable]
    footnotes: list[str]
    look: str = ""
    advice: str = ""  # comes last


def summary_of(result: ResultData, title: str, tables: list[TextTable], lines: list[str]) -> Summary:
    experiment, notes = result.rows[0].get("experiment"), notes_of(result.rows)
    footnotes = [*(f"({index}) {note}" for index, note in enumerate(notes, 1)), *lines]
    return Summary(f"{experiment}: {title}" if experiment else title, tables, footnotes)


def table_of(
    heading: str, rows: list[Row], names: dict[str, Cell], figures: dict[str, Cell], notes: list[str]
) -> TextTable:
    """A column that would be blank, or the same throughout, is left out."""
    cells: dict[str, Cell] = {"metric": cell("metric", str)}
    if len({row["treatment"] for row in rows}) > 1:
        cells["variant"] = cell("treatment", str)
    if any(row.get("segment") for row in rows):
        cells["segment"] = lambda row: row["segment"] or "all"
    cells |= names | {name: show for name, show in figures.items() if any(show(row) != BLANK for row in rows)}
    if any(row["note"] for row in rows):
        cells["note"] = lambda row: f"({notes.index(row['note']) + 1})" if row["note"] else ""
    texts = [[show(row) for show in cells.values()] for row in rows]
    return TextTable(heading, list(cells), texts, set(figures) - {"verdict"})


def notes_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["note"] for row in rows if row["note"]))


def titler(rows: Sequence[Row]) -> Cell:
    """Names a row by its metric, and by its treatment too where there are several."""
    several = len({row["treatment"] for row in rows}) > 1
    return lambda row: f"{row['metric']} · {row['treatment']}" if several else row["metric"]


def cell(column: str, show: Callable[[Any], str]) -> Cell:
    return lambda row: show(row[column])


def signed(value: float | None) -> str:
    return number(value, signed=True)
