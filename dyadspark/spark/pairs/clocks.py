"""The clock of a pair or user, which `within` and `between` count from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dyadspark.inputs.assignments import FROM_THE_START
from dyadspark.inputs.events import Events
from dyadspark.inputs.times import day_start, wall_clock


@dataclass(frozen=True)
class Clocks:
    """As SQL, on rows that have their ends' `times`."""

    events: Events
    times: Sequence[str]
    ends: tuple[str, str] = ("lo_", "hi_")  # how those columns' names begin

    @property
    def enrolment(self) -> str:
        return self._of_both("greatest", "since")

    @property
    def exposure(self) -> str:
        """The first end's, as the second's is itself an outcome. Null where neither has one."""
        return self._of_both("least", "exposed_at")

    @property
    def start(self) -> str:
        if "exposed_at" in self.times:
            both = f"if({self.exposure} IS NULL, NULL, greatest({self.enrolment}, {self.exposure}))"
            return both if "since" in self.times else self.exposure
        window = f"({self.events.window.start}L)"
        return f"if({self.enrolment} <= {FROM_THE_START}L, {window}, {self.enrolment})" if self.times else window

    @property
    def goes_by_days(self) -> bool:
        """Then a day is the zone's, which as clocks change is not 24 hours."""
        return self.events.has_only_dates or not self.times

    def age_at(self, time: str) -> str:
        zone = self.events.zone if self.goes_by_days else "UTC"
        return f"({wall_clock(time, zone)} - {wall_clock(self.start, zone)})"

    @property
    def age_at_end(self) -> str:
        return self.age_at(f"({self.events.window.end}L)")

    @property
    def ages(self) -> dict[str, str]:
        """How long the clock had run at the row's time, and at the window's end."""
        return {"age": self.age_at("time"), "age_at_end": self.age_at_end}

    def _of_both(self, pick: str, name: str) -> str:
        first, second = (end + name for end in self.ends)
        time = first if first == second else f"{pick}({first}, {second})"
        return day_start(time, self.events.zone) if self.events.has_only_dates else time
