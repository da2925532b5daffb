"""Runs in a local folder, where one rename replaces a run's results."""

from __future__ import annotations

import os
import secrets
import tempfile
import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.paths import is_uri
from dyadspark.storage.record import KEYS, LONGEST_SAVE, SCHEMAS, Run, as_parquet

_RESULTS = "results.parquet"
_FILES = "**/[!._]*.parquet"  # a run on Spark Connect has a folder of its own


class LocalStore:
    def __init__(self, root: str) -> None:
        self._root = Path(root)

    def check(self) -> None:
        _check_folder(self._root, "output")

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        tables = _tables((self._root / dataset / run.folder).glob(_FILES))
        return Counter(run_id for _, table in tables for run_id in table["run_id"].to_pylist())

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        name = _RESULTS if dataset == "results" else f"{run.run_id}.parquet"
        write_atomically(self._root / dataset / run.folder / name, as_parquet(rows))

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None:
        folder = self._root / dataset / run.folder
        for path, table in _tables(folder.glob(_FILES)):
            # Only a rename replaces that one file, as another run may take its name at any moment.
            if path.name != _RESULTS and set(table["run_id"].to_pylist()) <= set(run_ids):
                path.unlink(missing_ok=True)
        for draft in folder.glob(".*.tmp"):
            with suppress(FileNotFoundError):
                if time.time() - draft.stat().st_mtime > LONGEST_SAVE.total_seconds():
                    draft.unlink()

    def has(self, dataset: str) -> bool:
        return (self._root / dataset).is_dir()

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame:
        base = self._root / dataset
        if not base.is_dir():
            raise InputError(f"{self._root} has no {dataset} folder. Give the path that was the job's output.")
        tables = [SCHEMAS[dataset].empty_table()]
        for folder in sorted(base.glob("experiment=*/run_date=*")):
            keys = [unquote(part.partition("=")[2]) for part in folder.parts[-2:]]
            for _, table in _tables(folder.glob(_FILES) if experiment in (None, keys[0]) else ()):
                for name, value in zip(KEYS, keys, strict=True):
                    table = table.append_column(name, pa.repeat(value, table.num_rows))
                tables.append(table)
        return pa.concat_tables(tables, promote_options="default").to_pandas()

    def write_report(self, run: Run, page: str) -> str:
        path = self._root / run.report
        write_atomically(path, page.encode())
        return str(path)


def check_page(path: Path) -> None:
    if is_uri(str(path)) or path.is_dir():
        raise InputError(f"--html is {path}; give the name of a local file, such as report.html.")
    if not path.exists():
        _check_folder(path.parent, "--html")
    elif not os.access(path, os.W_OK):
        raise InputError(f"--html: {path} is read-only. Choose another name.")


def write_page(path: Path, page: str) -> str:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"--html: cannot write {path}: {error.strerror}.") from None
    return str(path)


def _check_folder(folder: Path, setting: str) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{setting}: cannot write under {folder}: {error.strerror}.") from None


def _tables(paths: Iterable[Path]) -> Iterator[tuple[Path, pa.Table]]:
    for path in sorted(paths):
        if "_temporary" not in path.parts[-6:]:
            with suppress(FileNotFoundError):  # a rerun has just removed it
                yield path, pq.ParquetFile(pa.BufferReader(path.read_bytes())).read()


def write_atomically(path: Path, content: bytes) -> None:
    """The path has its old content or its new one at every moment. Readers skip the dot-named draft."""
    try:
        _write_and_rename(path, content)
    except OSError as error:
        raise DyadsparkError(
            f"cannot write {path}: {error.strerror}. Check that folder's rights and free space."
        ) from None


def _write_and_rename(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    with open(draft, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if draft.read_bytes() != content:
        raise DyadsparkError(f"{draft} did not read back as it was written, so {path} was left as it is.")
    os.replace(draft, path)
