"""The columns of a row, and a result as plain data: what reports show and stores keep."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, cast

from dyadspark.spec.diagnostics import RunDiagnostics, as_run

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

_FIGURES = (
    "control_mean treatment_mean effect effect_se effect_ci_lower effect_ci_upper "
    "rel_effect rel_effect_se rel_effect_ci_lower rel_effect_ci_upper pvalue pvalue_adjusted "
    "sample_size_multiplier delta launch_effect launch_effect_se variance_reduction"
)
_NAMES = "experiment run_date metric segment control treatment estimator variance"
COLUMNS: dict[str, type] = {
    **dict.fromkeys(_NAMES.split(), str),
    **dict.fromkeys(["primary", "cuped"], bool),
    **dict.fromkeys(_FIGURES.split(), float),
    **dict.fromkeys(["note", "failed_gates", "part"], str),
    **dict.fromkeys(["look", "looks"], int),
    "look_alpha": float,
    "level": str,
    "period": int,
    **dict.fromkeys(["period_start", "definition"], str),
    **dict.fromkeys(["total_effect", "total_effect_ci_lower", "total_effect_ci_upper"], float),
}

# A column that is all null would otherwise have no type, and one of integers would turn to floats.
PANDAS_TYPES = {name: "Int64" if kind is int else "float64" for name, kind in COLUMNS.items() if kind in (int, float)}


def plain_rows(frame: pd.DataFrame) -> list[Row]:
    """Stored rows as a run gave them, with None for each of pandas' nulls."""
    frame = frame.reindex(columns=list(COLUMNS)).astype(PANDAS_TYPES).astype(object)
    return frame.where(frame.notna(), None).to_dict("records")


@dataclass(frozen=True, repr=False)
class ResultData:
    """What the reports, the stores and the checks read of a result."""

    rows: list[Row]
    diagnostics: dict[str, Any]
    job: dict[str, Any] = field(default_factory=dict)  # its keys, as the report shows them
    kind: ClassVar[Literal["run", "aa", "power", "cluster"]] = "run"

    @cached_property
    def findings(self) -> RunDiagnostics:
        """The diagnostics, typed, and with the keys that an earlier release did not store."""
        return as_run(self.diagnostics)

    @property
    def run_date(self) -> str:
        """Only a job's result has one."""
        return cast(str, self.rows[0]["run_date"])
