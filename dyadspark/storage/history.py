"""Opening a store, and the public functions that read it back."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from dyadspark.errors import InputError
from dyadspark.inputs.paths import is_uri

if TYPE_CHECKING:
    import pandas as pd

    from dyadspark.storage.record import Store

Place = str | os.PathLike[str] | None


def open_store(path: Place, table: str | None) -> Store:
    if (path is None) == (table is None):
        raise InputError("give either the output's path or its table.")
    if path is not None and not is_uri(os.fspath(path)):
        from dyadspark.storage.local import LocalStore

        return LocalStore(os.fspath(path))
    from dyadspark.engines.spark import HIVE, get_session
    from dyadspark.storage.table import TableStore
    from dyadspark.storage.uri import UriStore

    return UriStore(get_session(), str(path)) if table is None else TableStore(get_session(HIVE), table)


def read_results(path: Place = None, *, table: str | None = None, experiment: str | None = None) -> pd.DataFrame:
    """The stored rows of every experiment and run date under a job's output path, or in its table."""
    from dyadspark.storage.record import current_results

    return current_results(open_store(path, table), experiment)


def read_diagnostics(path: Place = None, *, table: str | None = None, experiment: str | None = None) -> pd.DataFrame:
    """One row for each stored run, with its `diagnostics` and resolved `job` as dictionaries."""
    from dyadspark.storage.record import current_diagnostics

    return current_diagnostics(open_store(path, table), experiment)
