"""Every choice that changes the job's cost and not its result."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.engines.engine import Engine
from dyadspark.errors import InputError
from dyadspark.spark.lookup.attach import WordPacking
from dyadspark.spark.lookup.flat_array import MOST_FLAT_WORDS
from dyadspark.spark.lookup.sieve import sieve_words
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Strategy

BYTES_PER_ENTRY = 56
# Below this share of users enrolled, over three rows in four are dropped.
SPARSE_ENROLMENT = 0.5
# Ids sparser than this are taken for hashes, whose density says nothing of the share enrolled.
SPARSEST_SERIAL_IDS = 1e-3
# With fewer words than this, a join's hash table fits the CPU's cache too.
FEWEST_FLAT_WORDS = 10_000
# From this many nodes on, a task meets each about once, so summing before the shuffle would only widen the rows.
FEWEST_SCATTERED_NODES = 500_000


@dataclass(frozen=True)
class Plan:
    lookup: str  # packed, broadcast or shuffle
    reason: str
    flat_array: bool  # the packed words go in one array, not in a join
    sieve_words: int  # the size of the table that drops rows ahead of the lookup; 0 for none
    precombine: bool  # rows are summed before the pairs' shuffle too
    packed_pair_key: bool  # both ids and both cells are shuffled as one long
    precombine_nodes: bool  # ends are summed before the nodes' shuffle too

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in vars(self).items() if name != "reason")


def choose_plan(enrolled: EnrolledUnits, engine: Engine, asked: Strategy, traffic: float | None) -> Plan:
    units, ids = int(enrolled.node_counts.units.sum()), enrolled.exact_ids
    lookup, reason = _choose_lookup(enrolled, engine.broadcast_bytes, asked.lookup)
    density = units / len(ids) if ids and units / len(ids) >= SPARSEST_SERIAL_IDS else 1
    sparse = (traffic or density) < SPARSE_ENROLMENT if asked.precombine is None else asked.precombine
    # Beside a broadcast, a sieve saves nothing: either way a row waits for one read from memory.
    sifts = sparse and lookup == "shuffle" and engine.has_scalar_subqueries
    sieve = sieve_words(units, engine.broadcast_bytes / BYTES_PER_ENTRY) if sifts else 0
    # Only a sieve drops rows ahead of a shuffle lookup.
    pays = (sparse and lookup != "shuffle") or sieve > 0 or engine.drops_useless_partial_sums
    words = len(WordPacking(enrolled.cells).span(ids)) if ids else 0
    return Plan(
        lookup,
        reason,
        flat_array=lookup == "packed"
        and FEWEST_FLAT_WORDS <= words <= MOST_FLAT_WORDS
        and engine.has_scalar_subqueries,
        sieve_words=sieve,
        precombine=pays if asked.precombine is None else asked.precombine,
        packed_pair_key=lookup != "shuffle" and PairKey(enrolled.cells, ids).fits,
        precombine_nodes=engine.drops_useless_partial_sums
        or int(enrolled.node_counts.nodes.sum()) < FEWEST_SCATTERED_NODES,
    )


def _choose_lookup(enrolled: EnrolledUnits, budget: float, asked: str) -> tuple[str, str]:
    units, id_range = int(enrolled.node_counts.units.sum()), enrolled.id_range
    packable = id_range is not None and not enrolled.attributes
    if asked == "packed" and not packable:
        raise InputError(
            "strategy.lookup: packed needs integer ids and a design with no clusters or probability column. "
            "Use auto, broadcast or shuffle."
        )
    if asked != "auto":
        return asked, "set by the user"
    if id_range and packable:
        words = (id_range[1] - id_range[0] + 1) * WordPacking(enrolled.cells).bits / 64 + 1
        if words < units and words * BYTES_PER_ENTRY <= budget:
            return "packed", f"{units:,} units pack into {words:,.0f} words"
    size = units * (BYTES_PER_ENTRY + enrolled.id_bytes + 24 * len(enrolled.attributes))
    reason = f"{units:,} units take about {size / 2**20:,.0f} MiB; {budget / 2**20:,.0f} may be broadcast"
    return "broadcast" if size <= budget else "shuffle", reason
