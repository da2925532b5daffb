"""Each option with its default and its meaning. The job file and the Python functions both build these values."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_serializer, model_validator
from typing_extensions import Self

from dyadspark.spec.window import as_duration

TimeUnit = Literal["s", "ms", "us", "ns"]
SelfLoops = Literal["drop", "include"]
Unexposed = Literal["drop", "keep"]
Keep = Literal["first", "last"]
Conflicts = Literal["drop", "first"]
Correction = Literal["none", "holm", "bh"]
Explanation = Literal["roles", "beyond_pair"]
Rollout = Literal["guardrails", "all", "none"]
Compare = Literal["control", "all"]
SegmentEnd = Literal["source", "target", "pair"]
FaultCode = Literal[
    "srm",
    "conflicted_units",
    "pre_period_imbalance",
    "exposure_imbalance",
    "span_before_window",
    "spillover",
    "harm_on_pairs",
    "outside_rows",
    "fanned_out",
    "null_id",
    "null_time",
    "time_unit",
    "null_values",
    "lost_values",
    "id_mismatch",
    "duplicates_differ",
    "no_values",
    "overflow",
    "incomplete_data",
    "late_data",
    "repeated_rows",
]
EngineChoice = Literal["auto", "spark", "sail"]
DYADS = "dyads"  # the table that a metric reads unless it names another
_PAIR_KEYS = ("source", "target", "self_loops", "target_separator")


def table_key(name: str) -> str:
    """Where a job file has the table of this name."""
    return name if name == DYADS else f"tables.{name}"


def _once_each(value: Any) -> Any:
    if not isinstance(value, Iterable) or isinstance(value, str | dict):
        return value
    items = list(value)
    return [item for index, item in enumerate(items) if item not in items[:index]]


Names = Annotated[list[str], BeforeValidator(_once_each)]
# A job file's scalars are read as the text that was typed, so an editor must allow any of them here.
Scalar = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def require_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}; found {' and '.join(given) or 'none'}")


def _ends_are_optional(schema: dict[str, Any]) -> None:
    del schema["required"]
    schema["oneOf"] = [{"required": ["source", "target"]}, {"required": ["user"]}]


class EventTable(Section):
    model_config = ConfigDict(json_schema_extra=_ends_are_optional)

    source: str = Field(description="The column with the user who acted.")
    target: str = Field(description="The column with the other user.")
    user: str | None = Field(None, description="In place of source and target, for events that have one user.")
    time: str | None = Field(None, description="The time column, which windows need.")
    time_unit: TimeUnit = Field("s", description="The unit of epoch numbers.")
    late: str | timedelta | None = Field(
        None, description="How long after their time rows may arrive. A look waits so long."
    )
    self_loops: SelfLoops = Field("drop", description="Whether rows from a user to themself count.")
    target_separator: str | None = Field(None, min_length=1, description="The mark between several ids in target.")
    event_id: str | None = Field(None, description="Rows with the same id, source and target count once.")
    keep: Keep | None = Field(None, description="Which of an event's copies counts, by time, where they differ.")
    segments: Names = Field([], description="Columns of this table, each value of which gets results of its own.")

    @model_validator(mode="before")
    @classmethod
    def _as_self_loops(cls, keys: Any) -> Any:
        """One user's events are rows from that user to themself."""
        if not isinstance(keys, dict) or keys.get("user") is None:
            return keys
        if clashing := [key for key in _PAIR_KEYS if keys.get(key) is not None]:
            raise ValueError(f"a table with user has no {' or '.join(clashing)}, as each row has only one user")
        return keys | {"source": keys["user"], "target": keys["user"], "self_loops": "include"}

    @model_serializer(mode="wrap")
    def _as_given(self, serialize: Callable[[EventTable], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in serialize(self).items() if not (self.user and key in _PAIR_KEYS)}


def wait_for(table: EventTable) -> int:
    """In microseconds."""
    return 0 if table.late is None else as_duration(table.late, "late") // timedelta(microseconds=1)


class Assignments(Section):
    unit: str = Field(description="The column with the user.")
    variant: str | None = Field(None, description="The column with the variant; aa and power need none.")
    time: str | None = Field(None, description="The column with the time of exposure.")
    unexposed: Unexposed = Field("drop", description="keep enrols everyone listed, and is unbiased.")
    conflicts: Conflicts = Field("drop", description="first keeps a user in two variants in the earlier. Needs time.")
    since: str | None = Field(None, description="The column with the planned time from which a user has their variant.")
    within: str | timedelta | None = Field(None, description="Counts only a pair's first so long, such as 72h.")
    segments: Names = Field([], description="Columns of the assignments, each value of which gets results of its own.")
    segments_by: Annotated[list[SegmentEnd], BeforeValidator(_once_each)] = Field(
        ["source"], min_length=1, description="Whose value a row goes by: its source's, its target's, or both."
    )


class ReadoutOptions(Section):
    alpha: float = Field(0.05, gt=0, lt=1, description="The rate of false positives; 0.05 gives 95% intervals.")
    readouts: list[str] | None = Field(None, description="estimator/variance; the first is primary.")
    correction: Correction = Field("none", description="How p-values allow for the number of primary rows.")
    timeline: str | timedelta | None = Field(None, description="Also gives the effect in each period, such as 1d.")
    rollout: Rollout = Field("guardrails", description="Which metrics are also read as they stand during the rollout.")
    compare: Compare = Field("control", description="all also compares the treatments with each other.")
    explain: Annotated[list[Explanation], BeforeValidator(_once_each)] = Field(
        [], description="What to work out beside the effect."
    )


class Gates(Section):
    srm: Share | None = Field(None, description="Fail below this p-value of the sample ratio.")
    conflicted_units: Share | None = Field(None, description="Fail above this share of users in two variants.")
    unassigned_rows: Share | None = Field(None, description="Fail above this share of unassigned rows.")
    pre_period_imbalance: Share | bool = Field(False, description="Fail on that warning, or below this p-value.")
    spillover: Share | bool = Field(False, description="Fail on that warning, or below this p-value.")
    incomplete_data: bool = Field(False, description="Fail on that warning.")
    no_data: bool = Field(False, description="Fail, and store the diagnostics, if no row can be analysed.")
