"""How a job differs from a run that it stored."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from dyadspark.errors import InputError, examples
from dyadspark.job.load import Job
from dyadspark.result import Result
from dyadspark.spec.results import ResultData
from dyadspark.spec.warnings import Notice, warning
from dyadspark.spec.window import Span, Window, settle

_SECTIONS = ("design", "monitor", "analysis", "gates", "accept", "segments")


def what_changed(job: Job, stored: ResultData) -> str:
    """As a sentence with no full stop, or nothing. Windows may slide, so they count only on the same date."""
    if changed := job.changes_since(stored):
        return f"The definition of {examples(changed)} has changed"
    now, then = job.stamp(Result(stored.rows, {})).job, stored.job
    has_same_date = stored.run_date == job.run_date.isoformat() or job.is_final
    keys = [*_SECTIONS, *(["pre_window", *(["window"] if not job.analysis.monitor else [])] if has_same_date else [])]
    sections = [key for key in keys if not _is_same(key, now.get(key), then.get(key))]
    sections += ["metrics"] if now["metrics"].keys() != then.get("metrics", now["metrics"]).keys() else []
    sections += ["goals or guardrails"] if _aims(job) != stored.findings["aims"] else []
    return f"The definition of its {' and '.join(sections)} has changed" if sections else ""


def _is_same(section: str, now: Any, then: Any) -> bool:
    """These two are stored with their defaults, of which an earlier release had fewer."""
    if section not in ("analysis", "gates"):
        return now == then
    now, then = now or {}, then or {}
    return all(now.get(key) == then.get(key) for key in (*then, "readouts", "timeline", "explain", "srm"))


def redefinitions(job: Job, earlier: ResultData, carries_over: bool) -> list[Notice]:
    """The cautions about a rule of the decision that was changed after an earlier date's figures were seen."""
    found, before = earlier.findings, window_of(earlier)
    if not found["decisions"] or (before and before.start) != ((now := job.analysis.span("window")) and now.start):
        return []
    notices = [each for each in found["warnings"] if each["code"] == "redefined" and carries_over]
    aims, changed = _aims(job), job.changes_since(earlier)
    names = [name for name in found["aims"] | aims if name in changed or aims.get(name) != found["aims"].get(name)]
    what = [f"the definition or the aim of {examples(names)}"] if names else []
    what += ["alpha"] if found["alpha"] != job.analysis.readout.alpha else []
    what += ["the last look"] if is_extended(job, earlier) and found.get("is_final") else []
    if what:
        decided = " and ".join(dict.fromkeys(each["decision"] for each in found["decisions"]))
        notices.append(warning("redefined", what=" and ".join(what), day=earlier.run_date, decided=decided))
    return notices


def window_of(stored: ResultData) -> Span | None:
    """As far as that run had come."""
    found = stored.findings
    keys: dict[str, Any] = dict(found["times"].get("window") or stored.job.get("window", {}))
    end = found["monitor"]["end"].rpartition(" ")[0] if found["monitor"] else keys.get("end")  # less its zone
    with suppress(InputError):  # it had none
        window = Window(keys.get("start"), end, keys.get("timezone"))
        return settle(window, stored.job.get("dyads", {}).get("time_unit", "s"))
    return None


def starts_anew(job: Job, final: ResultData) -> bool:
    """On rows that the final run did not see."""
    now, then = job.analysis.settled("window"), window_of(final)
    return bool(now and then and now.start is not None and then.end is not None and now.start >= then.end)


def is_extended(job: Job, final: ResultData) -> bool:
    analysis, then = job.analysis, window_of(final)
    planned = analysis.looks[-1].span if analysis.looks else analysis.settled("window")
    return bool(then and then.end is not None and not (planned and planned.end is not None and planned.end <= then.end))


def _aims(job: Job) -> dict[str, Any]:
    return {name: aim for name, metric in job.analysis.metrics.items() if (aim := metric.aim)}
