"""Runs in a local folder, where one rename replaces a run's results."""

from __future__ import annotations

import os
import secrets
import tempfile
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dyadspark.errors import InputError
from dyadspark.storage.record import KEYS, SCHEMAS, Run


class LocalStore:
    def __init__(self, root: str) -> None:
        self._root = Path(root)

    def check(self) -> None:
        nearest = next(folder for folder in (self._root, *self._root.absolute().parents) if folder.exists())
        try:
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"output: cannot write under {self._root}: {error.strerror}.") from None

    def earlier(self, dataset: str, run: Run) -> list[Path]:
        own = self._file(dataset, run)  # the rename replaces this one
        return [path for pattern in ("*.parquet", ".*.tmp") for path in own.parent.glob(pattern) if path != own]

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        content = pa.BufferOutputStream()
        pq.write_table(rows.drop_columns(KEYS), content)
        write_atomically(self._file(dataset, run), content.getvalue().to_pybytes())

    def remove(self, dataset: str, earlier: list[Path]) -> None:
        for path in earlier:
            path.unlink(missing_ok=True)

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame:
        base = self._root / dataset
        if not base.is_dir():
            raise InputError(f"{self._root} has no {dataset} folder. Give the path that was the job's output.")
        tables = [SCHEMAS[dataset].empty_table()]
        for path in sorted(base.glob("experiment=*/run_date=*/[!._]*.parquet")):
            keys = [unquote(part.partition("=")[2]) for part in path.parts[-3:-1]]
            if experiment in (None, keys[0]):
                table = pq.ParquetFile(path).read()
                for name, value in zip(KEYS, keys, strict=True):
                    table = table.append_column(name, pa.repeat(value, table.num_rows))
                tables.append(table)
        return pa.concat_tables(tables, promote_options="default").to_pandas()

    def write_report(self, run: Run, page: str) -> str:
        path = self._root / "reports" / run.folder / "report.html"
        write_atomically(path, page.encode())
        return str(path)

    def _file(self, dataset: str, run: Run) -> Path:
        return self._root / dataset / run.folder / f"{'results' if dataset == 'results' else run.run_id}.parquet"


def write_atomically(path: Path, content: bytes) -> None:
    """The path has its old content or its new one at every moment. Readers skip the dot-named draft."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    with open(draft, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)
