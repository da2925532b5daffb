"""How the units were randomized."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from dyadspark.errors import Problems, check_choice, examples

Kind = Literal["bernoulli", "complete"]


def label(value: object) -> str:
    """A variant's name as results show it: booleans as true and false."""
    text = str(value).strip()
    return text.lower() if text.lower() in ("true", "false") else text


def is_between(value: Any, low: float, high: float) -> bool:
    """Whether the value is a number strictly between the bounds."""
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


@dataclass(frozen=True, kw_only=True)
class Design:
    """The randomization, as it was planned.

    Args:
        control: The variant that the others are compared with.
        split: Each variant's planned weight, such as `{"old": 2, "new": 1}`.
        kind: `bernoulli` (a coin for each node) or `complete` (fixed counts).
        probability: A column of the assignments with each unit's chance of treatment, in place of `split`.
        stratum: A column of the assignments with each unit's stratum.
        cluster: A column of the assignments with the cluster that was randomized as one.
        traffic: The share of all users that was enrolled; it gives the launch effect.
    """

    control: Any
    split: Mapping[Any, float] | None = None
    kind: Kind = "bernoulli"
    probability: str | None = None
    stratum: str | None = None
    cluster: str | None = None
    traffic: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", label(self.control))
        problems = Problems()
        with problems.gather():
            check_choice("design.kind", self.kind, Kind)
        problems.require(
            (self.split is None) != (self.probability is None),
            "design needs either split (each variant's weight) or probability (a column), and not both.",
        )
        problems.require(
            self.traffic in (None, 1) or is_between(self.traffic, 0, 1),
            f"design.traffic is {self.traffic!r}; give the share of users enrolled, above 0 and at most 1.",
        )
        problems.require(
            not (self.kind == "complete" and self.probability and not self.stratum),
            "design: complete randomization gives every node of a stratum the same chance, "
            "so probability needs stratum. Name the stratum column, or use split.",
        )
        for name in ("probability", "stratum", "cluster"):
            value = getattr(self, name)
            problems.require(
                isinstance(value, str | None), f"design.{name} is {value!r}; give a column's name as text."
            )
        if self.split is not None:
            self._settle_split(problems)
        problems.raise_any()

    def _settle_split(self, problems: Problems) -> None:
        if not isinstance(self.split, Mapping):
            problems.add(f"design.split is {self.split!r}; give a mapping such as {{'old': 1, 'new': 1}}.")
            return
        split = {label(name): weight for name, weight in self.split.items()}
        problems.require(len(split) == len(self.split), "design.split names one variant twice.")
        problems.require(len(self.split) >= 2, "design.split needs at least two variants.")
        for name, weight in split.items():
            problems.require(
                is_between(weight, 0, math.inf),
                f"design.split gives {name!r} the weight {weight!r}; it must be a number above 0.",
            )
        problems.require(
            self.control in split,
            f"design.control is {self.control!r}, which is not in the split ({examples(split, 20)}).",
        )
        object.__setattr__(self, "split", split)


EVEN_SPLIT = Design(control="control", split={"control": 1, "treatment": 1})


def planned_shares(design: Design) -> dict[str, float]:
    """Each variant's planned chance, control first. Empty where every unit has its own."""
    if design.split is None:
        return {}
    total = sum(design.split.values())
    names = sorted(design.split, key=lambda name: name != design.control)
    return {name: float(design.split[name] / total) for name in names}
