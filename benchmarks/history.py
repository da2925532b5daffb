"""A store with a long history, made by copying one real run."""

from __future__ import annotations

import os
from datetime import date, timedelta
from pathlib import Path


def fill_store(folder: Path, model: Path, experiments: list[str], days: int, last: date) -> None:
    """Each experiment and date gets links to the files of the `model` store's one run."""
    for dataset in ("results", "diagnostics", "runs"):
        (file,) = model.glob(f"{dataset}/*/*/*.parquet")
        for name in experiments:
            first = folder / dataset / f"experiment={name}" / f"run_date={last}" / file.name
            first.parent.mkdir(parents=True)
            first.write_bytes(file.read_bytes())
            for back in range(1, days):
                (place := first.parent.with_name(f"run_date={last - timedelta(days=back)}")).mkdir()
                os.link(first, place / file.name)
