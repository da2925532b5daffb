"""What a run counted on its way, beside the Moments: the raw material of the diagnostics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from dyadspark.moments.audit import Audit
from dyadspark.moments.sums import Floats, Ints
from dyadspark.python_names import either
from dyadspark.spec.window import Span


def causes_of_conflicts() -> str:
    return (
        "A filter on the experiment may be missing: if the table holds several, "
        f"{either('set assignments.where', 'filter that frame')}. "
        "Or the ids of two kinds of user overlap, such as buyers and sellers: give each kind a prefix."
    )


MOST_DAYS = 3_660  # of a window, that are counted apart
LONGEST_RETRY = 3_600_000_000  # in microseconds. A copy of an event from later than this is `distant`
Bounds = tuple[float | None, float]  # of a cap: the least and the most


class Dropped(IntEnum):
    """Why a row went to no arm. In a frame, 0 stands for a row that is kept."""

    mixed = 1
    unassigned = 2
    self_loop = 3
    null_id = 4
    null_time = 5
    other_unit = 6  # in no window, so counted apart from the rest
    duplicate = 7


class Uncounted(IntEnum):
    """Why a row in the window adds nothing to its pair. The pair keeps it, as checks and explanations use such rows."""

    before_enrolment = 1
    before_exposure = 2
    after_within = 3


@dataclass(frozen=True)
class NodeCounts:
    """The enrolled nodes. Each array is by arm and stratum."""

    nodes: Ints
    units: Ints
    expected: Floats  # Σ π_i over the stratum's nodes
    count_variance: Floats  # Σ π_i (1 − π_i) over the stratum's nodes
    weighted_size: Floats  # Σ size_i/π_i over the arm's nodes
    weighted_size_squares: Floats  # Σ (size_i/π_i)² over the arm's nodes
    null_weight: Floats  # Σ size_i²/π_i over the stratum's nodes
    weight_sums: Sequence[Floats]  # Σ 1/π_i, Σ 1/π_i² and Σ size_i/π_i², over the arm's nodes


@dataclass(frozen=True)
class AssignmentCounts:
    rows: int
    repeated: int
    null_id: int
    conflicted_units: int
    conflicted_by_arm: Sequence[int] = ()  # each of those counts in both its variants
    kept_in_first: int | None = None  # units in two variants that were not left out
    # With exposure times: the units that had none by the window's end, and how many of them were left out.
    unexposed_units: int | None = None
    unexposed_left_out: int | None = None
    not_yet_enrolled: int | None = None  # by their since, or logged later with no place in the design
    conflicted_before_window: int | None = None  # of the conflicted units, those with one variant since its start
    exposed_in_pre_window: int | None = None
    closed_variant: str | None = None  # most of its units are conflicted, and nearly all conflicted units were in it

    @property
    def left_out(self) -> int:
        return self.conflicted_units + (self.unexposed_left_out or 0) + (self.not_yet_enrolled or 0)


@dataclass(frozen=True)
class Cap:
    least: float | None
    most: float
    pairs: int  # enrolled pairs with a non-zero total
    capped_pairs: int
    far_below: int  # with no least value: the pairs whose total is negative, and larger in size than the cap


@dataclass(frozen=True)
class Extent:
    """When a table's rows in one window are from, enrolled or not. Times are in microseconds."""

    span: Span
    first: int | None
    last: int | None
    days: Mapping[int, int]  # the rows of each day that has any, by its start


@dataclass(frozen=True)
class ScanCounts:
    arm_rows: Sequence[int]
    dropped_rows: Mapping[str, int]
    # Rows with two enrolled ends, in the window and in the pre-period.
    enrolled_rows: int
    pre_window_rows: int | None
    null_values: Mapping[str, int]
    counted_rows: Mapping[str, Sequence[int]]  # by tally and arm: the window's rows, or those of them that it counts
    caps: Mapping[str, Cap]
    # For each arm, how many nodes have 0, 1, 2–3, 4–7, ... partners in that arm.
    partners: Sequence[Sequence[int]]
    extents: Sequence[Extent] = ()  # the window's, then any pre-period's
    audit: Audit = Audit()
    differing_copies: int = 0  # rows whose values are not those that count for their event id
    tied_copies: int = 0  # of those, the ones with the very time of the row that counts
    distant_copies: int = 0
    flag_counts: Sequence[str] = ()  # the metrics that count a column's non-null rows, though it holds only flags
    extra_recipients: int | None = None  # rows beyond the first that came from lists of recipients

    @property
    def bounds(self) -> dict[str, Bounds]:
        return {name: (cap.least, cap.most) for name, cap in self.caps.items()}

    @property
    def rows(self) -> int:
        return sum(self.arm_rows) + sum(self.dropped_rows.values())
