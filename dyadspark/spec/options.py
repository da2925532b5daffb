"""Each option with its default and its meaning. The job file and the Python functions both build these values."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

if TYPE_CHECKING:
    from datetime import timedelta
from typing_extensions import Self

TimeUnit = Literal["s", "ms", "us", "ns"]
SelfLoops = Literal["drop", "include"]
Unexposed = Literal["drop", "keep"]
Correction = Literal["none", "holm", "bh"]
Explanation = Literal["roles", "beyond_pair"]
EngineChoice = Literal["auto", "spark", "sail"]


def _once_each(value: Any) -> Any:
    if not isinstance(value, Iterable) or isinstance(value, str | dict):
        return value
    items = list(value)
    return [item for index, item in enumerate(items) if item not in items[:index]]


Names = Annotated[list[str], BeforeValidator(_once_each)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def require_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}; found {' and '.join(given) or 'none'}")


class EventTable(Section):
    source: str = Field(description="The column with the user who acted.")
    target: str = Field(description="The column with the other user.")
    time: str | None = Field(None, description="The time column, which windows need.")
    time_unit: TimeUnit = Field("s", description="The unit of epoch numbers.")
    self_loops: SelfLoops = Field("drop", description="Whether rows from a user to themself count.")
    target_separator: str | None = Field(None, min_length=1, description="The mark between several ids in target.")
    event_id: str | None = Field(None, description="Rows with the same id and ends count once.")
    segments: Names = Field([], description="Columns of this table, each value of which gets results of its own.")


class Assignments(Section):
    unit: str = Field(description="The column with the user.")
    variant: str | None = Field(None, description="The column with the variant; aa and power need none.")
    time: str | None = Field(None, description="The column with the time of exposure.")
    unexposed: Unexposed = Field("drop", description="keep enrols everyone listed, and is unbiased.")
    since: str | None = Field(None, description="The column with the planned time from which a unit has its variant.")
    within: str | timedelta | None = Field(None, description="Counts only a pair's first so long, such as 72h.")
    segments: Names = Field([], description="Columns of the assignments; a row goes by its source's value.")


class ReadoutOptions(Section):
    alpha: float = Field(0.05, gt=0, lt=1, description="One less the intervals' level.")
    readouts: list[str] | None = Field(None, description="estimator/variance; the first is primary.")
    correction: Correction = Field("none", description="For the number of primary rows.")
    timeline: str | timedelta | None = Field(None, description="Also gives the effect in each period, such as 1d.")
    explain: Annotated[list[Explanation], BeforeValidator(_once_each)] = Field(
        [], description="What to work out beside the effect."
    )


class Gates(Section):
    srm: Share | None = Field(None, description="Fail below this p-value of the sample ratio.")
    conflicted_units: Share | None = Field(None, description="Fail above this share of units in two variants.")
    unassigned_rows: Share | None = Field(None, description="Fail above this share of unassigned rows.")
    pre_period_imbalance: Share | bool = Field(False, description="Fail on that warning, or below this p-value.")
    spillover: Share | bool = Field(False, description="Fail on that warning, or below this p-value.")
    incomplete_data: bool = Field(False, description="Fail on that warning.")
    no_data: bool = Field(False, description="Fail, and store the diagnostics, if no row can be analysed.")
