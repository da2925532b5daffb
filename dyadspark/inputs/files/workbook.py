"""Reading a workbook's first sheet, on the driver. Its cells become text, and are then typed as a text file's are."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from datetime import timedelta
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from dyadspark.errors import InputError
from dyadspark.inputs.files.batches import Batch
from dyadspark.inputs.files.file_systems import HEAD_BYTES, File
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.text_form import detect_form
from dyadspark.inputs.frames import from_arrow
from dyadspark.inputs.paths import is_uri

MOST_WORKBOOK_BYTES = 100 * 2**20
# A spreadsheet keeps 15 digits, and makes zeros of the rest.
_LARGEST_EXACT = 1e15


def workbook_batches(reading: Reading) -> list[Batch]:
    if is_uri(reading.listed.root) or sum(file.size for file in reading.listed.files) > MOST_WORKBOOK_BYTES:
        raise InputError(f"workbooks must be local, and within {MOST_WORKBOOK_BYTES >> 20} MiB. Save them as CSV.")
    return [_batch(reading, file) for file in reading.listed.files]


def _batch(reading: Reading, file: File) -> Batch:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with open(file.path, "rb") as content:
            cells = CalamineWorkbook.from_filelike(content).get_sheet_by_index(0).to_python()
    except (CalamineError, OSError) as error:
        raise InputError(
            f"{file.path} is no spreadsheet that can be read ({error}). Save it as CSV, or unpack it."
        ) from None
    cells = [row for row in cells if any(map(_text, row))]
    rows, head = [list(map(_text, row)) for row in cells], io.StringIO()
    csv.writer(head, delimiter="\t").writerows(rows[:2000])
    source = reading.source.but(delimiter="\t", options={"escape": '"'}, encoding=None)
    form = detect_form(head.getvalue().encode()[:HEAD_BYTES], source, reading.usage)
    first = len(form.titles) + (form.header is not None)
    for index in map(form.names.index, reading.usage.id_columns(form.names)):
        if any(isinstance(cell := row[index], float) and abs(cell) >= _LARGEST_EXACT for row in cells[first:]):
            raise InputError(f"{file.path}: the ids in {form.names[index]!r} have lost digits. Export them as text.")
    columns = {name: [row[i] for row in rows[first:]] for i, name in enumerate(form.names)}
    table = pa.table({name: pa.array([v or None for v in values], pa.string()) for name, values in columns.items()})
    return Batch([file], partial(_read, reading, table), form.names, columns)


def _read(reading: Reading, table: pa.Table, files: Sequence[File]) -> DataFrame:
    return from_arrow(reading.spark, table)


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return str(cell).lower() if isinstance(cell, bool) else str(cell).strip()
