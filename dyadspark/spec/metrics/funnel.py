"""The share of the pairs or users who take several steps in order. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Annotated, Any

from pydantic import Field
from typing_extensions import Self

from dyadspark.errors import InputError
from dyadspark.spec.metrics.arithmetic import Operation, Tree
from dyadspark.spec.metrics.base import Metric, check_expression
from dyadspark.spec.metrics.tally import Step, Tally
from dyadspark.spec.options import Scalar, Section
from dyadspark.spec.window import as_duration

MOST_STEPS = 10


class StepKeys(Section):
    step: Scalar | None = Field(None, description='"*" or a condition.')
    reply: Scalar | None = Field(None, description="The same, for a row from the other end than the one that began.")
    table: Scalar | None = Field(None, alias="from", description="The step's table, if not the funnel's.")


def step_name(funnel: str, number: int) -> str:
    """Of the step's tally, and of its row in the results."""
    return f"{funnel} (step {number})"


@dataclass(frozen=True)
class Funnel(Metric):
    """Of those who take the first step, the share who reach the last, as in `Funnel(["*", {"reply": "*"}])`.

    Args:
        funnel: The steps, in order. Each is `"*"` or a condition, or a mapping with that as `step` or as `reply` (a
            row from the other end than the one that began), and with `from` where it reads another table.
        within: Such as `"3d"`: the time from the first step in which the last must come.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` its steps read, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "funnel"
    job_keys = {
        "funnel": (
            Annotated[list[Scalar | StepKeys], Field(min_length=2)],
            "Steps in order, each a condition, {reply: condition} or {step: condition, from: table}.",
        ),
        "within": (Scalar, "With funnel: the time from the first step in which the last must come, such as 3d."),
    }
    sql_key = "funnel"

    funnel: Sequence[str | Mapping[str, str]]
    within: str | timedelta | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.funnel, list | tuple) and 2 <= len(self.funnel) <= MOST_STEPS):
            raise InputError(f"the funnel is {self.funnel!r}; give a list of 2 to {MOST_STEPS} steps.")
        for step in self.steps:
            if sorted(step.keys() - {"from"}) not in (["step"], ["reply"]):
                raise InputError(
                    f"a step has the keys {list(step)}. Give it one of step and reply, and from if needed."
                )
            check_expression(step.get("step", step.get("reply")))
        if "reply" in self.steps[0]:
            raise InputError("the first step cannot be a reply, as nobody has begun yet.")
        _ = self._limit

    @property
    def steps(self) -> list[Mapping[str, str]]:
        return [step if isinstance(step, Mapping) else {"step": step} for step in self.funnel]

    @property
    def _limit(self) -> int | None:
        return None if self.within is None else as_duration(self.within, "within") // timedelta(microseconds=1)

    def tallies(self, name: str) -> dict[str, Tally]:
        return {
            step_name(name, k + 1): Tally(
                keys.get("step") or keys["reply"],
                counts_rows=True,
                takes="step",
                step=Step(step_name(name, k) if k else None, "reply" in keys, self._limit),
                table=keys.get("from"),
            )
            for k, keys in enumerate(self.steps)
        }

    def arithmetic(self, name: str) -> Tree:
        return Operation("/", step_name(name, len(self.steps)), step_name(name, 1))

    @property
    def meaning(self) -> dict[str, Any]:
        steps = [{key: text for key, text in step.items() if key != "from"} for step in self.steps]
        return super().meaning | {"funnel": steps, "within": self._limit}

    def misfit(self, table: str, has_one_user: bool) -> str | None:
        if has_one_user and any("reply" in step for step in self.steps):
            return f"has a reply, but each row of {table!r} has one user. Read a table with source and target."
        return None

    @classmethod
    def per(cls, keys: Mapping[str, Any]) -> str:
        return "of those who began"

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        steps = [
            {"from" if key == "table" else key: text for key, text in step.items()} if isinstance(step, dict) else step
            for step in keys["funnel"]
        ]
        return cls(**{**keys, "funnel": steps})
