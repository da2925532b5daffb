"""Runs in folders by experiment and date, on any file system that can list, rename and delete.

Only files with the names that a run gives are read. One that is damaged is named in the log, and passed over.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dyadspark.errors import InputError
from dyadspark.log import log
from dyadspark.storage.record import DATE, KEYS, LONGEST_SAVE, MAX_HISTORY_ROWS, SCHEMAS, Day, Run, as_parquet

RESULTS = "results.parquet"
_RUN_ID = r"\d{8}T\d{12}-[0-9a-f]{8}"
_OF_A_RUN = re.compile(rf"(results|{_RUN_ID}|part-[\w.-]+)\.parquet")


class FolderStore(ABC):
    replaces_by_rename = False  # then each date's results have one name

    def __init__(self, root: str) -> None:
        self.root, self._damaged = root, set[str]()

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """None where there is no such folder."""

    @abstractmethod
    def content(self, path: str) -> bytes:
        """It raises FileNotFoundError, or any other OSError where the file cannot be read."""

    @abstractmethod
    def put(self, path: str, content: bytes, like: str | None) -> None:
        """Through a draft, so that the file appears whole. It gets the permissions of the file that it is `like`."""

    @abstractmethod
    def delete(self, path: str, older_than: float | None = None) -> None:
        """In seconds."""

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        tables = (table for _, table in self._tables(self._folder(dataset, run)) if table is not None)
        return Counter(run_id for table in tables for run_id in table["run_id"].to_pylist())

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        folder = self._folder(dataset, run)
        name = RESULTS if dataset == "results" and self.replaces_by_rename else f"{run.run_id}.parquet"
        self.put(f"{folder}/{name}", as_parquet(rows), max(self._files(folder), default=None))

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None:
        folder = self._folder(dataset, run)
        for path, table in self._tables(folder):
            # Only a rename replaces that one file, as another run may take its name at any moment.
            if not (self.replaces_by_rename and path.endswith(RESULTS)):
                is_replaced = run.run_id not in run_ids and run.run_id not in path
                if is_replaced if table is None else set(table["run_id"].to_pylist()) <= set(run_ids):
                    self.delete(path)
        self._remove_drafts(folder)

    def dates(self, dataset: str, experiment: str | None) -> dict[str, list[str]]:
        base = f"{self.root}/{dataset}"
        names = (
            [experiment]
            if experiment is not None
            else [unquote(n.removeprefix("experiment=")) for n in self.names(base)]
        )
        found = {name: self.names(f"{base}/{Run(name, '', '').folder.partition('/')[0]}") for name in names}
        return {name: [each[9:] for each in own if each.startswith("run_date=")] for name, own in found.items() if own}

    def read(self, dataset: str, experiment: str | None, days: Collection[Day] | None = None) -> pd.DataFrame:
        if days is None:
            if not self.names(f"{self.root}/{dataset}"):
                raise InputError(f"{self.root} has no {dataset} folder. Give the path that was the job's output.")
            days = [(name, day) for name, own in self.dates(dataset, experiment).items() for day in own]
        tables, rows = [SCHEMAS[dataset].empty_table()], 0
        for keys in (keys for keys in days if DATE.fullmatch(keys[1]) and rows <= MAX_HISTORY_ROWS):
            for _, table in self._tables(self._folder(dataset, Run(*keys, ""))):
                if table is not None:
                    for name, value in zip(KEYS, keys, strict=True):
                        table = table.append_column(name, pa.repeat(value, table.num_rows))
                    tables.append(table)
                    rows += table.num_rows
        return pa.concat_tables(tables, promote_options="default").to_pandas()

    def write_report(self, run: Run, page: str) -> str:
        folder, _, name = (path := f"{self.root}/{run.report}").rpartition("/")
        self.put(path, page.encode(), path if name in self.names(folder) else None)
        self._remove_drafts(folder)
        return path

    def _folder(self, dataset: str, run: Run) -> str:
        return f"{self.root}/{dataset}/{run.folder}"

    def _files(self, folder: str) -> Iterator[str]:
        for name in sorted(self.names(folder)):
            if _OF_A_RUN.fullmatch(name):
                yield f"{folder}/{name}"
            elif re.fullmatch(_RUN_ID, name):  # a run on Spark Connect has a folder of its own
                parts = (
                    each for each in self.names(f"{folder}/{name}") if re.fullmatch(r"[^\W_][\w.-]*\.parquet", each)
                )
                yield from (f"{folder}/{name}/{each}" for each in parts)

    def _tables(self, folder: str) -> Iterator[tuple[str, pa.Table | None]]:
        """None for a file that is damaged, and nothing for one that cannot be read at all."""
        for path in self._files(folder):
            content = table = None
            try:
                with suppress(FileNotFoundError):  # a rerun has just removed it
                    table = pq.ParquetFile(pa.BufferReader(content := self.content(path))).read()
                    table.column("run_id")
            except (OSError, KeyError, pa.ArrowException) as error:
                if path not in self._damaged:
                    why = "is damaged" if content is not None else f"cannot be read ({error})"
                    log.warning("%s %s, and is left out. To mend it, run that date again with --rerun.", path, why)
                self._damaged.add(path)
                table = None
            if content is not None:
                yield path, table

    def _remove_drafts(self, folder: str) -> None:
        for name in self.names(folder):
            if name.startswith(".") and name.endswith(".tmp"):
                self.delete(f"{folder}/{name}", LONGEST_SAVE.total_seconds())
