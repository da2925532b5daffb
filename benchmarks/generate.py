"""Seeded benchmark tables: skewed degrees, about two rows a pair, both directions, rows scattered."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

ROWS_PER_FILE = 5_000_000
VARIANTS = ("control", "treatment")
FIRST_DAY = np.datetime64("2026-02-22")
# Drawing this many rows per candidate pair leaves two rows for each pair that gets any.
DRAWS_PER_PAIR = 1.594
SCATTER = 2_654_435_761  # a prime, so that busy users are spread over the id range

Words = npt.NDArray[np.uint64]
Users = npt.NDArray[np.int64]


@dataclass(frozen=True)
class Table:
    rows: int
    users: int
    ids: str = "dense"  # dense, random or text
    hub_share: float = 0.0
    seed: int = 1
    close_share: float = 0.0  # of the rows, between the two users of a couple, on every day alike
    ties: int = 0  # with any, all days' rows are between so many pairs, and have a set-up time and a failure flag
    days: int = 0  # with any, the files go in date partitions and have a column to segment by

    @property
    def name(self) -> str:
        extras = f"-days{self.days}" * bool(self.days) + f"-close{self.close_share}" * bool(self.close_share)
        extras += f"-ties{self.ties}" if self.ties else ""
        return f"{self.rows}-{self.users}-{self.ids}-hub{self.hub_share}-seed{self.seed}{extras}"

    @property
    def rows_per_file(self) -> int:
        return min(ROWS_PER_FILE, self.rows // max(self.days, 1))


def write_dyads(table: Table, root: Path) -> Path:
    folder = root / table.name / "dyads"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(2) as pool:
            starts = range(0, table.rows, table.rows_per_file)
            list(pool.map(lambda start: _write_part(table, start, folder), starts))
        (folder / "_SUCCESS").touch()
    return folder


def write_assignments(
    table: Table, root: Path, enrolled: float, experiment: int = 0, variants: Sequence[str] = VARIANTS
) -> Path:
    path = root / table.name / f"assignments-{enrolled}-{experiment}-{len(variants)}.parquet"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng([table.seed, 0, experiment])
        users = rng.permutation(np.flatnonzero(rng.random(table.users) < enrolled))
        given = pa.array(variants).take(rng.integers(0, len(variants), len(users)))
        columns = {"user_id": _label(users, table.ids), "variant": given}
        if table.days:  # users enter over the later half of the days
            columns["first_seen"] = pa.array(FIRST_DAY + rng.integers(table.days // 2, table.days, len(users)))
        pq.write_table(pa.table(columns), path)
    return path


def _write_part(table: Table, start: int, folder: Path) -> None:
    rng = np.random.default_rng([table.seed, 1, start])
    size = min(table.rows_per_file, table.rows - start)
    pair = rng.integers(0, table.ties or int(table.rows / DRAWS_PER_PAIR), size, dtype=np.uint64)
    first, second = (_skewed_user(pair * np.uint64(2) + np.uint64(end), table) for end in (0, 1))
    if table.close_share:
        second = np.where(rng.random(size) < table.close_share, first ^ 1, second)
    if table.hub_share:
        first[pair % np.uint64(1000) < table.hub_share * 1000] = 0
    flip = rng.random(size) < 0.5
    part = {
        "caller": _label(np.where(flip, first, second), table.ids),
        "callee": _label(np.where(flip, second, first), table.ids),
        "duration": rng.exponential(90, size).astype(np.int32),
        "shares": rng.integers(0, 4, size, dtype=np.int32),
    }
    if table.ties:
        part |= {"setup_ms": rng.lognormal(6, 0.8, size).astype(np.int32), "failed": rng.random(size) < 0.04}
    if table.days:
        part["network_type"] = pa.array(["wifi", "cell", "wired"]).take(rng.integers(0, 3, size))
        folder /= f"day={FIRST_DAY + start // table.rows_per_file % table.days}"
        folder.mkdir(exist_ok=True)
    path = folder / f"part-{start // table.rows_per_file:05}.parquet"
    pq.write_table(pa.table(part), path, use_dictionary=["duration", "shares", "network_type"])


def _skewed_user(key: Words, table: Table) -> Users:
    """A user whose chance falls with the square root of their rank."""
    uniform = (_mix(key) >> np.uint64(11)) / 2.0**53
    return (uniform * uniform * table.users).astype(np.int64) * SCATTER % table.users


def _label(users: Users, ids: str) -> pa.Array:
    if ids == "dense":
        return pa.array(users)
    mixed = _mix(users.astype(np.uint64))
    if ids == "random":
        return pa.array(mixed.view(np.int64))
    return pc.binary_join_element_wise("u", pa.array(mixed).cast(pa.string()), "")


def _mix(key: Words) -> Words:
    """SplitMix64: one-to-one on 64 bits, and with no visible pattern."""
    key = key + np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))
