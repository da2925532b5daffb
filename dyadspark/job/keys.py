"""The job file's keys. The JSON Schema in docs/ is generated from these classes."""

from __future__ import annotations

from pydantic import ConfigDict, Field, model_validator

from dyadspark.inputs.files.source import Scalar, Source
from dyadspark.spec.design import Design
from dyadspark.spec.metrics import Goal
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.options import Assignments, EventTable, Gates, Names, ReadoutOptions, Section
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import Window


class TableKeys(EventTable, Source):
    pass


class AssignmentsKeys(Assignments, Source):
    pass


class QuantileKeys(Section):
    quantile: float


class MetricKeys(Section):
    count: str | None = Field(None, description='"*", a condition, or a column whose non-null rows count.')
    sum: Scalar | None = Field(None, description="A column or a Spark SQL expression.")
    pairs: str | None = Field(None, description='"*" or a condition: counts the pairs that have such rows.')
    users: str | None = Field(None, description="The same on one user's events: the share of users with such rows.")
    at_least: int | None = Field(None, description="With pairs or users: how many such rows it takes; 1 unless given.")
    both_ways: bool | None = Field(None, description="With pairs: it needs them in each direction.")
    ratio: list[str] | None = Field(None, min_length=2, max_length=2, description="Two other metrics.")
    cap: float | list[float] | QuantileKeys | None = Field(
        None, description="The most one pair adds, or [least, most]."
    )
    table: Scalar | None = Field(None, alias="from", description="The table that it reads; dyads unless given.")
    goal: Goal | None = Field(None, description="The way that it should move.")
    guardrail: float | None = Field(None, description="The relative change that is harm: 0.02 a rise, -0.02 a fall.")

    @model_validator(mode="after")
    def _has_one_kind(self) -> MetricKeys:
        self.require_one("count", "sum", "pairs", "users", "ratio")
        if self.pairs is None and (self.both_ways is not None or (self.at_least is not None and self.users is None)):
            raise ValueError("at_least and both_ways go with pairs, and at_least also with users")
        if self.ratio and self.cap is not None:
            raise ValueError("a ratio takes no cap; cap its parts")
        return self


class Output(Section):
    path: str | None = Field(None, description="A folder or URI; relative to the job file.")
    table: str | None = Field(None, description="A catalog table; diagnostics go to <table>_diagnostics.")

    @model_validator(mode="after")
    def _has_one_place(self) -> Output:
        self.require_one("path", "table")
        return self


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
    output: Output | None = None
    spark: dict[str, Scalar] = Field({}, description="Spark settings, where none is given elsewhere.")
