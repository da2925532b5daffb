"""A stored stop stands at later looks, as later rows only dilute a harm that was mended or switched off."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from dyadspark.errors import InputError
from dyadspark.job.load import Job
from dyadspark.log import log
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Stop
from dyadspark.spec.results import ResultData
from dyadspark.spec.window import DAY, Window, settle


def stored_stops(job: Job, stored: ResultData) -> dict[str, Stop]:
    """By treatment, those of earlier looks whose goals or guardrails still mean the same."""
    found, window = stored.findings, job.analysis.span("window")
    times = found["times"].get("window")
    if not (window and window.start is not None and times and times["start"] == window.text(window.start)):
        return {}
    changed, stops = set(job.changes_since(stored)), dict[str, Stop]()
    changed |= {
        name
        for name, aim in found["aims"].items()
        if name not in job.analysis.metrics or job.analysis.metrics[name].aim != aim
    }
    ends = [times["end"]] if found["monitor"] else [times["end"], _just_after(times["last_row"])]
    end = None if found.get("is_final") else min(filter(None, ends), default=None)
    for decision in found["decisions"]:
        stop = decision.get("stopped")
        if not stop and decision["decision"] == "stop" and end:
            judged = zip(decision["metrics"].items(), decision["reasons"], strict=False)
            harms = {name: reason for (name, outcome), reason in judged if outcome in ("loses", "breached")}
            stop = {
                "run_date": stored.run_date,
                "end": end,
                "metrics": list(harms),
                "reasons": list(harms.values()),
            }
        if stop and set(stop["metrics"]) - changed:
            ends_at = settle(Window(end=stop["end"], timezone=window.zone.key), "s").end or 0
            has_moved = job.analysis.late > job.analysis.least_late and stop["run_date"] < job.run_date.isoformat()
            stops |= {decision["treatment"]: stop} if window.end is None or ends_at < window.end or has_moved else {}
    return stops


def _just_after(last_row: str | None) -> str | None:
    return last_row and str(datetime.fromisoformat(last_row) + (timedelta(seconds=1) if " " in last_row else DAY))


@dataclass(frozen=True)
class StopCheck:
    """Tells whether a stop still holds, by computing its look again. Its rows may have been corrected since."""

    analysis: Analysis
    compute: Callable[[Analysis], Result]

    def __call__(self, treatment: str, stop: Stop) -> bool:
        log.info("Computing the look of %s again, as it said stop", stop["run_date"])
        assert self.analysis.window is not None
        window = replace(self.analysis.window, end=stop["end"])
        # A table whose rows come late was at an earlier look then.
        as_of = (
            date.fromisoformat(stop["run_date"])
            if self.analysis.late > self.analysis.least_late
            else self.analysis.as_of
        )
        try:
            again = self.compute(replace(self.analysis, window=window, end_moves=True, as_of=as_of))
        except InputError as error:
            log.warning("That look cannot be computed again, so its stop stands: %s", error)
            return True
        return any(
            each["treatment"] == treatment and each["decision"] in ("stop", "invalid") for each in again.decisions
        )
