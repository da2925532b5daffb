"""Tables of text, which the terminal, the notebook and the page all show."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from dyadspark.report.formats import BLANK, number
from dyadspark.spec.results import ResultData, Row

Cell = Callable[[Row], str]
VERSUS: dict[str, Cell] = {"variant": itemgetter("treatment"), "against": itemgetter("control")}


@dataclass(frozen=True)
class TextTable:
    heading: str
    header: list[str]
    rows: list[list[str]]
    numeric: set[str]
    footnotes: list[str]
    is_aside: bool = False  # a notebook folds it away, and the terminal shows it on request


@dataclass(frozen=True)
class Summary:
    title: str
    tables: list[TextTable]
    facts: list[str]
    dates: str = ""
    advice: str = ""  # comes last


def summary_of(result: ResultData, title: str, tables: list[TextTable], lines: list[str]) -> Summary:
    experiment = result.rows[0].get("experiment")
    return Summary(f"{experiment}: {title}" if experiment else title, tables, lines)


def table_of(
    heading: str, rows: list[Row], names: dict[str, Cell], figures: dict[str, Cell], is_aside: bool = False
) -> TextTable:
    """A column that would be blank, or the same throughout, is left out. The rows' notes become footnotes."""
    cells: dict[str, Cell] = {"metric": cell("metric", str)}
    cells |= {name: show for name, show in VERSUS.items() if len(set(map(show, rows))) > 1 or name in names}
    if any(row.get("segment") for row in rows):
        cells["segment"] = lambda row: row["segment"] or "all"
    cells |= names | {name: show for name, show in figures.items() if any(show(row) != BLANK for row in rows)}
    if notes := list(dict.fromkeys(row["note"] for row in rows if row["note"])):
        cells["note"] = lambda row: f"({notes.index(row['note']) + 1})" if row["note"] else ""
    texts = [[show(row) for show in cells.values()] for row in rows]
    footnotes = [f"({index}) {note}" for index, note in enumerate(notes, 1)]
    return TextTable(heading, list(cells), texts, set(figures) - {"verdict", "mean"}, footnotes, is_aside)


def grouped(rows: Iterable[Row], key: Cell) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def titler(rows: Sequence[Row]) -> Cell:
    """Names a row by its metric, and by its treatment too where there are several."""
    several, control = len({row["treatment"] for row in rows}) > 1, rows[0]["control"]

    def title(row: Row) -> str:
        against = f" against {row['control']}" if row.get("control", control) != control else ""
        return f"{row['metric']} · {row['treatment']}{against}" if several else row["metric"]

    return title


def cell(column: str, show: Callable[[Any], str]) -> Cell:
    return lambda row: show(row[column])


def signed(value: float | None) -> str:
    return number(value, signed=True)
