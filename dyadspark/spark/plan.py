"""Every choice that changes the job's cost and not its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dyadspark.engines.engine import Engine
from dyadspark.errors import InputError
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.attach import WordPacking
from dyadspark.spark.lookup.sieve import Sieve
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Request, Strategy

BYTES_PER_ENTRY = 56
# Where fewer rows than this have two enrolled ends, dropping the others first repays a pass to count them.
MOST_SURVIVING = 0.5
# With fewer units than this, a join's hash table fits the CPU's cache as a sieve would.
FEWEST_SIFTED_UNITS = 100_000
# From this many nodes on, a task meets each about once, so summing before the shuffle would only widen the rows.
FEWEST_SCATTERED_NODES = 500_000


@dataclass(frozen=True)
class Dyads:
    """What is known of the dyads before their scan."""

    surviving: float  # the share of sampled rows with two enrolled ends
    is_small: bool
    is_text: bool
    needs_units_by_row: bool  # so its rows cannot be summed ahead of the lookup


@dataclass(frozen=True)
class Plan:
    lookup: str  # packed, broadcast or shuffle
    reason: str
    subtracted: Dropped | None  # the rows that the scan leaves out, to be counted by subtraction
    sieve: Sieve | None  # leaves most of them out ahead of the lookup
    sums_before_lookup: bool  # pairs are fewer than rows, and a hub has at most one with each partner
    precombine: bool  # rows are summed before the pairs' shuffle too
    packed_pair_key: bool  # both ids and both cells are shuffled as one long
    precombine_nodes: bool  # ends are summed before the nodes' shuffle too

    def describe(self) -> dict[str, Any]:
        choices = {name: value for name, value in vars(self).items() if name != "sieve"}
        subtracted = self.subtracted.name if self.subtracted else None
        return choices | {"subtracted": subtracted, "sieve_words": self.sieve.words if self.sieve else 0}


def choose_plan(dyads: Dyads, enrolled: EnrolledUnits, request: Request, engine: Engine, asked: Strategy) -> Plan:
    units, ids = int(enrolled.node_counts.units.sum()), enrolled.exact_ids
    lookup, reason = _choose_lookup(enrolled, engine.broadcast_bytes, asked.lookup)
    is_sparse = dyads.surviving < MOST_SURVIVING and not dyads.is_small
    # Text is parsed again to be counted, which only sparing a shuffle of every row is worth.
    filters_first = is_sparse and (lookup == "shuffle" or not dyads.is_text)
    subtracted = sieve = None
    if filters_first if asked.precombine is None else asked.precombine:
        subtracted = Dropped.unassigned
        if engine.broadcasts_arrays and (asked.precombine or lookup == "shuffle" or units >= FEWEST_SIFTED_UNITS):
            sieve = Sieve.sized(units, ids, engine.broadcast_bytes / BYTES_PER_ENTRY)
    elif (
        asked.precombine is None
        and not (request.mixed_pairs or request.layout.has_covariates or dyads.is_small or dyads.is_text)
        and enrolled.node_counts.nodes[1:].any()
    ):
        subtracted = Dropped.mixed
    sums_before_lookup = lookup == "shuffle" and not dyads.needs_units_by_row
    return Plan(
        lookup,
        f"{reason}; {dyads.surviving:.1%} of sampled rows have two enrolled ends"
        if asked.lookup == "auto" and not dyads.is_small
        else reason,
        subtracted,
        sieve,
        sums_before_lookup,
        precombine=engine.drops_useless_partial_sums
        or (is_sparse and subtracted is not Dropped.unassigned and not sums_before_lookup),
        packed_pair_key=not sums_before_lookup and PairKey(enrolled.cells, ids).fits,
        precombine_nodes=engine.drops_useless_partial_sums
        or enrolled.node_counts.nodes.sum().item() < FEWEST_SCATTERED_NODES,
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
