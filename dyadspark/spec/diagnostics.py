"""The diagnostics' keys and types. They stay plain dictionaries, as users and stores get them.

docs/results.md says what each one means.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, cast

from typing_extensions import NotRequired, TypedDict

from dyadspark.spec.options import DYADS
from dyadspark.spec.warnings import Notice

Verdict = Literal["invalid", "stop", "ship", "inconclusive", "continue"]
Outcome = Literal["wins", "loses", "holds", "breached", "open"]


class Corrected(TypedDict):
    pvalue: float
    pvalue_adjusted: float  # by Holm's method, among the tests of its kind


class SegmentTest(Corrected):
    segment: str


class MetricTest(Corrected):
    metric: str
    treatment: str
    table: NotRequired[str]


class BalanceTest(MetricTest):
    effect: float


class SpilloverTest(MetricTest):
    direction: Literal["up", "down"]  # up where a launch is likely to give more than the estimate
    # The interval of what the estimate misses at a launch, as a share of the treatment's mean, and whether
    # it rules out a size as large as the effect's.
    missed: NotRequired[list[float] | None]
    has_power: NotRequired[bool]


class DifferenceTest(MetricTest):
    segment: str


class GuardrailTest(TypedDict):
    metric: str
    treatment: str
    excess: float
    se: NotRequired[float]
    pvalue: float


class Sensitivity(TypedDict):
    metric: str
    treatment: str
    effect: float
    variance_at_zero: float
    variance_per_delta: float
    degree_mean: float
    degree_max: float
    significance_lost_at: float | None


class Aim(TypedDict, total=False):
    goal: str
    guardrail: float


class LookFindings(TypedDict):
    look: int
    looks: int
    look_alpha: float
    end: str
    days_left: NotRequired[float]  # 0.2 stored none
    no_ship_before: NotRequired[str]


class GateFailure(TypedDict):
    gate: str
    message: str


class Stop(TypedDict):
    """A look that said stop, which stands at later ones."""

    run_date: str
    end: str  # of its window
    metrics: list[str]
    reasons: list[str]


class Decision(TypedDict):
    treatment: str
    decision: Verdict
    reasons: list[str]
    cautions: NotRequired[list[Notice]]  # 0.2 stored none
    metrics: dict[str, Outcome]
    # Where several treatments ship and are compared: the best, or else those that cannot be told apart from it.
    leader: NotRequired[str | None]
    tied: NotRequired[list[str]]
    # Where it is invalid: the codes of the faults, and what the figures would have decided.
    withheld: NotRequired[list[str]]
    would_be: NotRequired[Verdict]
    accepted: NotRequired[list[str]]  # the faults that the job has overruled
    assumes: NotRequired[str]  # of a ship
    stopped: NotRequired[Stop]


class CapFindings(TypedDict):
    cap: float
    least: NotRequired[float]
    pairs: int
    capped_pairs: int
    share_capped: float | None


class Maturity(TypedDict):
    """The users who have had the time for a metric's span, and those who have not."""

    mature: int
    not_yet_mature: int
    first_mature_at: str
    began_before_window: int  # of the mature, those whose span did
    share_begun: NotRequired[float]  # those, as a share of the units of the arm that has most


class Times(TypedDict):
    start: str | None
    end: str | None
    first_row: str | None
    last_row: str | None
    timezone: str


class DayCounts(TypedDict):
    rows: int
    inside: dict[str, int]  # by variant, in a run that is stored
    buckets: NotRequired[
        dict[str, str]
    ]  # the same for the last days: what each bucket of users sent, with spaces between


class DegreeFindings(TypedDict):
    d1: float
    d2: float
    d_inf: float


WhyAudience = Literal["all_enrolled", "exposure_log", "more_than_traffic"]


class OutsideFindings(TypedDict):
    """The window's rows of enrolled users whose partner is not listed."""

    rows: int
    share: float
    why: WhyAudience | None  # where the users seem to be an audience
    leads: bool  # whether `audience` is the primary read-out


class TableCounts(TypedDict):
    """What each of several tables has for itself."""

    rows: dict[str, int]
    times: dict[str, Times]
    pre_window_rows: int | None
    other_time_unit_rows: int
    extra_recipient_rows: int | None
    differing_copies: int
    # In a run.
    degrees: NotRequired[dict[str, DegreeFindings]]
    partners: NotRequired[dict[str, list[int]]]
    strategy: NotRequired[dict[str, str | int | bool | None]]
    days: NotRequired[dict[str, DayCounts]]
    rollout_rows: NotRequired[dict[str, int]]
    outside: NotRequired[OutsideFindings]
    pairs: NotRequired[int]  # in an A/A test


class ScanFindings(TableCounts):
    """What a scan shows with no variants. Several tables' are joined into one."""

    null_values: dict[str, int]
    caps: dict[str, CapFindings]
    warnings: list[Notice]
    tables: NotRequired[dict[str, TableCounts]]


class BalanceTests(TypedDict):
    pre_period: list[BalanceTest]
    before_exposure: list[BalanceTest]
    change: list[BalanceTest]


class TableFindings(ScanFindings, BalanceTests):
    effective_nodes: dict[str, float | None]
    few_rows: dict[str, dict[str, int]]
    launch_scale: dict[str, float]
    maturity: dict[str, Maturity]
    sensitivity: list[Sensitivity]
    guardrails: list[GuardrailTest]
    rollout: list[GuardrailTest]  # the same tests, during the rollout
    spillover: list[SpilloverTest]
    differences: list[DifferenceTest]


class JobFindings(TypedDict):
    alpha: float
    correction: str
    aims: dict[str, Aim]
    monitor: LookFindings | None
    traffic: NotRequired[float | None]  # at the window's end


class UnitFindings(JobFindings):
    """What the assignments and the job alone show."""

    units: dict[str, int]
    clusters: dict[str, int] | None
    srm_pvalue: float
    segment_srm: list[SegmentTest]
    segment_units: dict[str, int]


class EngineFindings(TypedDict):
    name: str
    version: str


class InputFindings(TypedDict):
    assignments: dict[str, int]
    files: dict[str, dict[str, int]]
    versions: dict[str, str]


class RunDiagnostics(UnitFindings, TableFindings, InputFindings):
    engine: EngineFindings
    failed_gates: list[GateFailure]
    faults: list[str]  # the codes of the warnings that may withhold a decision, and are not accepted
    deciding_alpha: NotRequired[float]
    decisions: list[Decision]
    earlier_definitions: dict[str, str]
    is_final: NotRequired[bool]  # of a job: its window is over, and any late rows are in


class AADiagnostics(ScanFindings, InputFindings):
    units: int
    alpha: float
    engine: Literal["numpy", "spark"]  # what re-randomized
    scan_engine: EngineFindings
    repeats: int
    seed: int
    monitor: LookFindings | None
    expected_rate: float


class PowerDiagnostics(ScanFindings, InputFindings):
    units: int
    alpha: float
    power: float
    engine: EngineFindings


class ClusterDiagnostics(PowerDiagnostics):
    matched_on: str
    out_of_sample: bool
    sizes: dict[str, int]


def as_run(diagnostics: Mapping[str, Any]) -> RunDiagnostics:
    """With blanks for what an earlier release did not store, and what a plan or an A/A test does not have."""
    lists = (
        "failed_gates",
        "faults",
        "decisions",
        "pre_period",
        "before_exposure",
        "change",
        "spillover",
        "rollout",
        "differences",
    )
    mappings = ("aims", "times", "launch_scale", "segment_units", "earlier_definitions", "few_rows", "maturity")
    blanks = {key: list[Any]() for key in lists} | {key: dict[str, Any]() for key in mappings}
    return cast(RunDiagnostics, {**blanks, "monitor": None, **diagnostics})


def each_table(found: ScanFindings) -> Mapping[str, TableCounts]:
    return found.get("tables") or {DYADS: found}
