"""The job file's keys. The JSON Schema in docs/ is generated from these classes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import ConfigDict, Field, create_model, model_validator

from dyadspark.inputs.files.source import Source
from dyadspark.spec.design import Design
from dyadspark.spec.metrics import KINDS
from dyadspark.spec.metrics.base import Goal, Metric
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.options import Assignments, EventTable, FaultCode, Gates, Names, ReadoutOptions, Scalar, Section
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import Window
from dyadspark.storage.history import open_store

if TYPE_CHECKING:
    from dyadspark.storage.record import Store


class TableKeys(EventTable, Source):
    pass


class AssignmentsKeys(Assignments, Source):
    pass


class _EveryMetricsKeys(Section):
    table: Scalar | None = Field(None, alias="from", description="The table that it reads; dyads unless given.")
    goal: Goal | None = Field(None, description="The way that it should move.")
    guardrail: float | str | None = Field(
        None, union_mode="left_to_right", description="The relative change that is harm: 2% or 0.02 a rise, -2% a fall."
    )
    between: list[Scalar] | None = Field(
        None, description="Only the rows of this span after the clock starts: [7d, 14d]."
    )

    @model_validator(mode="after")
    def _fits_one_kind(self) -> _EveryMetricsKeys:
        self.require_one(*KINDS)
        given = self.model_dump(exclude_none=True, exclude=set(_EveryMetricsKeys.model_fields))
        for key in (key for key in given if key not in self._kind.job_keys):
            takers = " or ".join(kind for kind, each in KINDS.items() if key in each.job_keys)
            raise ValueError(f"{key} goes with {takers}, and not with {self._kind.kind}")
        return self

    @property
    def _kind(self) -> type[Metric]:
        return next(each for kind, each in KINDS.items() if getattr(self, kind) is not None)

    def as_metric(self) -> Metric:
        return self._kind.from_keys(self.model_dump(exclude_none=True))


if TYPE_CHECKING:
    MetricKeys = _EveryMetricsKeys
else:
    MetricKeys = create_model(
        "MetricKeys",
        __base__=_EveryMetricsKeys,
        **{
            key: (annotation | None, Field(None, description=meaning))
            for kind in KINDS.values()
            for key, (annotation, meaning) in kind.job_keys.items()
        },
    )


class Output(Section):
    path: str | None = Field(None, description="A folder or URI; relative to the job file.")
    table: str | None = Field(None, description="A catalog table; diagnostics go to <table>_diagnostics.")

    @model_validator(mode="after")
    def _has_one_place(self) -> Output:
        self.require_one("path", "table")
        return self

    def open(self) -> Store:
        return open_store(self.path, self.table)


class JobKeys(Section):
    model_config = ConfigDict(title="dyadspark job")

    extends: str | list[str] | None = Field(None, description="Job files whose keys this one adds to and overrides.")
    experiment: Scalar | None = Field(None, description="The results' name; the file's name unless given.")
    dyads: TableKeys | None = None
    tables: dict[str, TableKeys] = Field({}, description="More tables of events, which a metric reads with from.")
    assignments: AssignmentsKeys
    design: Design
    window: Window | None = None
    pre_window: Window | None = Field(None, description="A period before the experiment; turns CUPED on.")
    monitor: Monitor | None = Field(None, description="The planned looks at a running experiment.")
    metrics: dict[str, MetricKeys]
    segments: Names = Field([], description="Columns of the dyads.")
    analysis: ReadoutOptions = ReadoutOptions()
    strategy: Strategy = Strategy()
    gates: Gates = Gates()
    accept: list[FaultCode] = Field([], description="Faults that are known, and must not withhold the decision.")
    output: Output | None = None
    notify: list[str] = Field([], description="Apprise URLs, which are told of a new decision, caution or failure.")
    engine: Literal["spark", "sail"] | None = Field(None, description="sail runs the job there, unless it needs Spark.")
    spark: dict[str, Scalar] = Field({}, description="Spark settings, where none is given elsewhere.")
