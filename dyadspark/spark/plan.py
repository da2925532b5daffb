"""Choosing the plan from the assignments' size and id range."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.sql import SparkSession

from dyadspark.engines.spark import is_sail, setting
from dyadspark.errors import InputError
from dyadspark.spark.lookup.flat_array import has_flat_arrays
from dyadspark.spark.lookup.sieve import sieve_words
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Analysis

# A broadcast may take this share of the smaller of the driver's and an executor's heap, up to a ceiling.
HEAP_SHARE = 1 / 16
MOST_BROADCAST_BYTES = 2**30
BYTES_PER_ENTRY = 56
# Below this share of users enrolled, over three rows in four are dropped.
SPARSE_ENROLMENT = 0.5
# Ids sparser than this are taken for hashes, whose density says nothing of the share enrolled.
SPARSEST_SERIAL_IDS = 1e-3


@dataclass(frozen=True)
class Plan:
    lookup: str
    precombine: bool
    sieve_words: int
    reason: str


def bits_per_unit(cells: int) -> int:
    """A power of two that holds every cell, and 0 for a unit that is not enrolled."""
    return next(bits for bits in (2, 4, 8, 16, 32) if cells < 2**bits)


def choose_plan(enrolled: EnrolledUnits, analysis: Analysis) -> Plan:
    units, asked = int(enrolled.node_counts.units.sum()), analysis.strategy
    span = enrolled.id_range[1] - enrolled.id_range[0] + 1 if enrolled.id_range else None
    packable = span is not None and not enrolled.attributes
    if asked.lookup == "packed" and not packable:
        raise InputError(
            "strategy.lookup: packed needs integer ids and a design with no clusters or probability column. "
            "Use auto, broadcast or shuffle."
        )
    budget = _broadcast_budget(enrolled.units.sparkSession)
    words = span * bits_per_unit(enrolled.cells) / 64 + 1 if span and packable else float("inf")
    table_bytes = units * (BYTES_PER_ENTRY + enrolled.id_bytes + 24 * len(enrolled.attributes))
    if asked.lookup != "auto":
        lookup, reason = asked.lookup, "set by the user"
    elif words < units and words * BYTES_PER_ENTRY <= budget:
        lookup, reason = "packed", f"{units:,} units pack into {words:,.0f} words"
    else:
        lookup = "broadcast" if table_bytes <= budget else "shuffle"
        reason = f"{units:,} units take about {table_bytes / 2**20:,.0f} MiB; {budget / 2**20:,.0f} may be broadcast"
    density = units / span if span and units / span >= SPARSEST_SERIAL_IDS else 1
    sparse = (analysis.design.traffic or density) < SPARSE_ENROLMENT if asked.precombine is None else asked.precombine
    # Beside a broadcast, a sieve saves nothing: either way a row waits for one read from memory.
    sifts = sparse and lookup == "shuffle" and has_flat_arrays(enrolled.units)
    sieve = sieve_words(units, budget / BYTES_PER_ENTRY) if sifts else 0
    # Only a sieve drops rows ahead of a shuffle lookup. Sail sums early only while that pays, so asking is free.
    pays = (sparse and lookup != "shuffle") or sieve > 0 or is_sail(enrolled.units.sparkSession)
    return Plan(lookup, pays if asked.precombine is None else asked.precombine, sieve, reason)


def _broadcast_budget(spark: SparkSession) -> float:
    if is_sail(spark):
        return float("inf")  # one process holds the only copy
    if setting(spark, "spark.sql.autoBroadcastJoinThreshold", "").startswith("-"):
        return 0
    heaps = ["spark.driver.memory"]
    if not re.match(r"local(\[|$)", setting(spark, "spark.master", "")):
        heaps.append("spark.executor.memory")
    return min(HEAP_SHARE * min(_bytes(setting(spark, key, "1g")) for key in heaps), MOST_BROADCAST_BYTES)


def _bytes(size: str) -> int:
    match = re.fullmatch(r"(\d+)([kmgt]?)b?", size.strip().lower())
    return int(match[1]) * 1024 ** (1 + "kmgt".index(match[2] or "m")) if match else 2**30
