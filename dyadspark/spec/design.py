"""How the units were randomized."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from dyadspark.errors import Problems, check_choice, examples, fault

Kind = Literal["bernoulli", "complete"]


def label(value: object) -> str:
    """A variant's name as results show it: booleans as true and false."""
    text = str(value).strip()
    return text.lower() if text.lower() in ("true", "false") else text


def stratum_label(value: object) -> str:
    return "null" if value is None else label(value)


def is_between(value: Any, low: float, high: float) -> bool:
    """Whether the value is a number strictly between the bounds."""
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


@dataclass(frozen=True, kw_only=True)
class Design:
    """The randomization, as it was planned.

    Args:
        control: The variant that the others are compared with.
        split: Each variant's planned weight, such as `{"old": 2, "new": 1}`; or such a mapping for each stratum.
        kind: `bernoulli` (each user by chance, as hashing into buckets does) or `complete` (fixed counts).
        probability: A column of the assignments with each user's chance of treatment, in place of `split`.
        stratum: A column of the assignments with each user's stratum: a group that was randomized by itself.
        cluster: A column of the assignments with the cluster that was randomized as one.
        traffic: The share of the eligible users who are enrolled, as the flag tool shows it. Under a ramp, give it
            by date, such as `{"2026-03-01": 0.2, "2026-03-08": 1}`.
    """

    control: Any
    split: Mapping[Any, float | Mapping[Any, float]] | None = None
    kind: Kind = "bernoulli"
    probability: str | None = None
    stratum: str | None = None
    cluster: str | None = None
    traffic: float | Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", label(self.control))
        problems = Problems()
        with problems.gather():
            check_choice("design.kind", self.kind, Kind)
        problems.require(
            (self.split is None) != (self.probability is None),
            fault("design", " needs either split (each variant's weight) or probability (a column), and not both."),
        )
        shares = [] if self.traffic is None else [self.traffic]
        if isinstance(self.traffic, Mapping) and self.traffic:
            object.__setattr__(self, "traffic", {str(day): share for day, share in self.traffic.items()})
            shares = list(self.traffic.values())
        problems.require(
            all(share == 1 or is_between(share, 0, 1) for share in shares),
            fault("design.traffic", f" is {self.traffic!r}; give the share of users enrolled, above 0 and at most 1."),
        )
        problems.require(
            not (self.kind == "complete" and self.probability and not self.stratum),
            fault(
                "design",
                ": complete randomization gives everyone in a stratum the same chance, "
                "so probability needs stratum. Name the stratum column, or use split.",
            ),
        )
        for name in ("probability", "stratum", "cluster"):
            value = getattr(self, name)
            problems.require(
                isinstance(value, str | None), fault(f"design.{name}", f" is {value!r}; give a column's name as text.")
            )
        if self.split is not None:
            self._settle_split(problems)
        problems.raise_any()

    @property
    def splits_by_stratum(self) -> bool:
        return isinstance(self.split, Mapping) and any(isinstance(each, Mapping) for each in self.split.values())

    def _settle_split(self, problems: Problems) -> None:
        assert self.split is not None
        if not self.splits_by_stratum:
            object.__setattr__(self, "split", self._checked_split(self.split, "design.split", problems))
            return
        splits = {
            stratum_label(name): self._checked_split(split, f"design.split.{name}", problems)
            for name, split in self.split.items()
        }
        problems.require(
            self.stratum, fault("design.split", " has a split for each stratum, so name their column as stratum.")
        )
        problems.require(
            len(set(map(frozenset, splits.values()))) == 1,
            fault(
                "design.split",
                ": every stratum needs the same variants. Analyse a variant that was added later in a job "
                "of its own, on the strata that have it.",
            ),
        )
        object.__setattr__(self, "split", splits)

    def _checked_split(self, given: Any, key: str, problems: Problems) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            problems.add(fault(key, f" is {given!r}; give a mapping such as {{'old': 1, 'new': 1}}."))
            return {}
        split = {label(name): weight for name, weight in given.items()}
        problems.require(len(split) == len(given), fault(key, " names one variant twice."))
        problems.require(len(given) >= 2, fault(key, " needs at least two variants."))
        for name, weight in split.items():
            problems.require(
                is_between(weight, 0, math.inf),
                fault(key, f" gives {name!r} the weight {weight!r}; it must be a number above 0."),
            )
        problems.require(
            self.control in split,
            fault("design.control", f" is {self.control!r}, which is not in the split ({examples(split, 20)})."),
        )
        return split


EVEN_SPLIT = Design(control="control", split={"control": 1, "treatment": 1})


def planned_shares(design: Design, stratum: str | None = None) -> dict[str, float]:
    """Each variant's planned chance, control first. Empty where every unit has its own.

    With a split for each stratum, it is the named stratum's; or the first one's, where the split has no such stratum.
    """
    split: Any = design.split or {}
    order = split
    if design.splits_by_stratum:
        order = next(iter(split.values()))
        split = split.get(stratum_label(stratum), order)
    total = sum(split.values())
    return {name: float(split[name] / total) for name in sorted(order, key=lambda name: name != design.control)}
