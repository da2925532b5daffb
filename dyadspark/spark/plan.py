"""Every choice that changes the job's cost and not its result. docs/contributing.md explains the plan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from dyadspark.engines.engine import Engine
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.sieve import Sieve
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request
from dyadspark.spec.strategy import Strategy

BYTES_PER_ENTRY = 56
# If under this share of rows have two enrolled ends, it is quicker to drop the rest first and count them separately.
MOST_SURVIVING = 0.5
# With fewer units than this, a join's hash table fits the CPU's cache as a sieve would.
FEWEST_SIFTED_UNITS = 100_000
# With CUPED a sum takes 3 products, and a ratio 4 more. A wider batch is slow to plan, and narrower ones repeat more.
BATCH_PRODUCTS = 90
# Beyond this it pays to keep the pairs, so that their products need not travel through the nodes.
MOST_UNKEPT_PRODUCTS = 20
# With fewer units, a batch takes as long to plan as to sum, and two at once need little memory.
MOST_UNITS_SIDE_BY_SIDE = 250_000
# With no sieve, every row has each of its values worked out.
MOST_UNSIFTED_VALUES = 10
# With more, the sifted rows are kept first, and the values are worked out from those.
MOST_VALUES_BESIDE_SIEVE = 4
# From this many nodes on, a task meets each about once, so summing before the shuffle would only widen the rows.
FEWEST_SCATTERED_NODES = 500_000


@dataclass(frozen=True)
class DyadsProfile:
    """What is known of the dyads before their scan."""

    surviving: float  # the share of sampled rows with two enrolled ends
    is_small: bool
    is_quick_to_count: bool
    can_be_sifted: bool
    needs_units_by_row: bool  # each row needs its users' details, so rows cannot be summed before the lookup

    @property
    def is_sparse(self) -> bool:
        return self.surviving < MOST_SURVIVING and not self.is_small


@dataclass(frozen=True)
class Plan:
    lookup: str  # broadcast or shuffle
    reason: str
    subtracted: Dropped | None  # the scan leaves these rows out, and they are counted as all rows less the others
    sieve: Sieve | None  # a quick test that removes most unassigned rows before the lookup
    sums_before_lookup: bool  # pairs are looked up in place of rows: they are fewer, most of all for a hub
    partial_sums: bool  # each task sums its own rows to pairs before they are shuffled
    partial_node_sums: bool  # each task sums its own pairs to nodes before they are shuffled
    shuffles_ends: bool  # to their users, before they are summed over all their rows
    batches: int  # the metrics are summed a few at a time, so that no query grows with their number

    def describe(self) -> dict[str, Any]:
        choices = {name: value for name, value in vars(self).items() if name != "sieve"}
        subtracted = self.subtracted.name if self.subtracted else None
        choices |= {"subtracted": subtracted, "filter_first": self.subtracted is Dropped.unassigned}
        return choices | {"sieve_words": self.sieve.words if self.sieve else 0}


def choose_plan(
    dyads: DyadsProfile, enrolled: EnrolledUnits, request: Request, engine: Engine, asked: Strategy
) -> Plan:
    lookup, reason = _choose_lookup(enrolled, engine.broadcast_bytes, asked.lookup)
    if asked.lookup == "auto" and not dyads.is_small:
        reason += f"; {dyads.surviving:.1%} of sampled rows are between enrolled users"
    subtracted = _choose_subtracted(dyads, lookup, request, asked.filter_first, enrolled.chances.arms)
    sieve = None
    if subtracted is Dropped.unassigned and dyads.can_be_sifted:
        has_many_values = len(request.layout.tallies) > MOST_UNSIFTED_VALUES
        sieve = _choose_sieve(
            enrolled, engine, always=bool(asked.filter_first) or lookup == "shuffle" or has_many_values
        )
    sifts_by_array = sieve is not None and engine.broadcasts_arrays
    # Summing straight after the sieve moves the joins to a later stage. The loop over all rows then stays small.
    sums_before_lookup = (lookup == "shuffle" or sifts_by_array) and not dyads.needs_units_by_row
    carries_most_rows = dyads.is_sparse and subtracted is not Dropped.unassigned and not sums_before_lookup
    return Plan(
        lookup,
        reason,
        subtracted,
        sieve,
        sums_before_lookup,
        partial_sums=engine.drops_useless_partial_sums or carries_most_rows,
        partial_node_sums=engine.drops_useless_partial_sums
        or int(enrolled.node_counts.nodes.sum()) < FEWEST_SCATTERED_NODES,
        shuffles_ends=not dyads.is_small
        and (engine.drops_useless_partial_sums or enrolled.count >= FEWEST_SCATTERED_NODES),
        batches=len(in_batches(request.layout)),
    )


def in_batches(layout: Layout) -> list[Layout]:
    return layout.batches(BATCH_PRODUCTS)


def _choose_subtracted(
    dyads: DyadsProfile, lookup: str, request: Request, asked: bool | None, arms: int
) -> Dropped | None:
    """The commonest kind of row that the results need only the count of, if leaving it out saves time."""
    if asked is not None:
        return Dropped.unassigned if asked else None
    # A second pass that is slow pays only if every row would otherwise be shuffled.
    if dyads.is_sparse and (lookup == "shuffle" or dyads.is_quick_to_count):
        return Dropped.unassigned
    needs_mixed = request.mixed_pairs or request.layout.has_covariates or arms == 1
    return None if needs_mixed or dyads.is_small or not dyads.is_quick_to_count else Dropped.mixed


def _choose_sieve(enrolled: EnrolledUnits, engine: Engine, always: bool) -> Sieve | None:
    # Sail runs the sieve's inner joins several times as fast as the lookup's outer ones, so there it always pays.
    if always or enrolled.count >= FEWEST_SIFTED_UNITS or not engine.broadcasts_arrays:
        return Sieve.sized(enrolled.count, enrolled.exact_ids, engine.broadcast_bytes / BYTES_PER_ENTRY)
    return None


def fits_broadcast(enrolled: EnrolledUnits, engine: Engine) -> bool:
    return table_bytes(enrolled) <= engine.broadcast_bytes


def table_bytes(enrolled: EnrolledUnits, with_left_out: bool = False) -> float:
    return (enrolled.count + (enrolled.assignment_counts.left_out if with_left_out else 0)) * (
        BYTES_PER_ENTRY + enrolled.id_bytes + 24 * len(enrolled.attributes + enrolled.row_attributes)
    )


def _choose_lookup(enrolled: EnrolledUnits, budget: float, asked: str) -> tuple[str, str]:
    if asked != "auto":
        return asked, "set by the user"
    size = table_bytes(enrolled)
    reason = f"{enrolled.count:,} users take about {size / 2**20:,.0f} MiB"
    reason += f"; {budget / 2**20:,.0f} may be broadcast" if math.isfinite(budget) else ""
    return "broadcast" if size <= budget else "shuffle", reason
