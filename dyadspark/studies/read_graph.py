"""Reading a graph or an interaction log, small enough for memory, for the studies."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import mmread
from scipy.sparse import coo_array

from dyadspark.errors import InputError, suggest
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.files.file_systems import File, LocalFiles
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import detect_form, is_comment, split_rows
from dyadspark.inputs.files.usage import Usage
from dyadspark.log import log as logger
from dyadspark.moments.sums import Ints
from dyadspark.studies.population import Graph

MAX_FILE_BYTES = 200 * 2**20


@dataclass(frozen=True)
class Log:
    nodes: int
    source: Ints
    target: Ints
    time: np.ndarray | None = None


def read_graph(path: Path) -> Graph:
    log = read_log(path, "1,2")
    return Graph(log.nodes, np.unique(np.sort(np.column_stack([log.source, log.target]), axis=1), axis=0))


def read_log(path: Path, columns: str) -> Log:
    """Matrix Market, or delimited text whose `columns` are the two ends and, if given, the time."""
    head = LocalFiles().head(File(str(path), 0))
    if path.stat().st_size > MAX_FILE_BYTES or path.suffix in (".gz", ".bz2", ".zst"):
        raise InputError(f"{path}: a study reads uncompressed files up to {MAX_FILE_BYTES >> 20} MiB. Use aa for more.")
    try:
        log = _matrix_market(path) if head.startswith(b"%%MatrixMarket") else _delimited(path, head, columns)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    pair = log.source != log.target
    if not pair.any():
        raise InputError(f"{path} has no row between two different users.")
    if not pair.all():
        logger.info("%s: left out %s self-loops", path.name, f"{(~pair).sum():,}")
    return Log(log.nodes, log.source[pair], log.target[pair], None if log.time is None else log.time[pair])


def _matrix_market(path: Path) -> Log:
    matrix = coo_array(mmread(path))
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError("the matrix is not square, so it is no graph of users.")
    # A symmetric file lists each edge once, and the reader mirrors it.
    once = (
        matrix.row >= matrix.col
        if b"symmetric" in LocalFiles().head(File(str(path), 0)).split(b"\n")[0]
        else slice(None)
    )
    return Log(matrix.shape[0], matrix.row[once].astype(np.int64), matrix.col[once].astype(np.int64))


def _delimited(path: Path, head: bytes, columns: str) -> Log:
    wanted = [name.strip() for name in columns.split(",")]
    if len(wanted) not in (2, 3):
        raise ValueError(f"--columns is {columns!r}; give the two ends and, for CUPED, the time.")
    named = {name: name for name in wanted if not name.isdigit()}
    form = detect_form(head, Source(path=str(path)), Usage("log", named, {}))
    rows = split_rows(path.read_bytes().decode(form.encoding, "replace").lstrip("\ufeff"), form.delimiter)
    first, *rest = rows[len(form.titles) :]
    rest = [row for row in rest if not is_comment(row)]
    indexes = [_index(name, list(form.names)) for name in wanted]
    has_header = (
        named or is_comment(first) or (rest and rest[0][indexes[0]].isdigit() and not first[indexes[0]].isdigit())
    )
    rows = rest if has_header else [first, *rest]
    for row in rows:
        if len(row) <= max(indexes) or not all(row[index] for index in indexes):
            raise ValueError(f"the line {form.delimiter.join(row)!r} lacks one of the columns. Mend or remove it.")
    table = np.array([[row[index] for index in indexes] for row in rows]).reshape(-1, len(indexes))
    ids, ends = np.unique(table[:, :2].ravel(), return_inverse=True)
    return Log(len(ids), ends[0::2], ends[1::2], _times(table[:, 2]) if len(indexes) == 3 else None)


def _index(wanted: str, names: list[str]) -> int:
    if wanted.isdigit() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if (name := find_name(wanted, names)) is None:
        raise ValueError(f"there is no column {wanted!r} among its {len(names)}. {suggest(wanted, names)}")
    return names.index(name)


def _times(texts: np.ndarray) -> np.ndarray:
    try:
        return texts.astype(float)
    except ValueError:
        return pd.to_datetime(texts, format="ISO8601", utc=True).asi8
