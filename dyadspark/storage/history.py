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
    from dyadspark.engines.engine import Engine
    from dyadspark.engines.spark import HIVE, get_session
    from dyadspark.storage.table import TableStore
    from dyadspark.storage.uri import ConnectStore, HadoopStore

    if table is not None:
        return TableStore(get_session(HIVE), table)
    return (HadoopStore if Engine.of(spark := get_session()).has_jvm else ConnectStore)(spark, str(path))


def read_results(path: Place = None, *, table: str | None = None, experiment: str | None = None) -> pd.DataFrame:
    """The stored rows of every experiment and run date under a job's output path, or in its table."""
    from dyadspark.storage.reading import current_results

    return current_results(open_store(path, table), experiment)


def read_diagnostics(
    path: Place = None, *, table: str | None = None, experiment: str | None = None, replaced: bool = False
) -> pd.DataFrame:
    """One row for each stored run, with its `diagnostics` and resolved `job` as dictionaries.

    With `replaced`, it is for each run that `--rerun` replaced, and also has its `results` as a list of rows.
    """
    from dyadspark.storage.reading import current_diagnostics, replaced_runs

    return (replaced_runs if replaced else current_diagnostics)(open_store(path, table), experiment)
