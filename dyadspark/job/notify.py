"""Word of a new decision, a new caution or a failure, sent through Apprise."""

from __future__ import annotations

import hashlib
import json
import logging
import re
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal

from dyadspark.errors import DyadsparkError
from dyadspark.inference.faults import describe_failure
from dyadspark.job.batch import BatchRun
from dyadspark.log import log
from dyadspark.redact import redact, without_secrets
from dyadspark.report.formats import printable
from dyadspark.report.sentences import afterword, headline, unsaid
from dyadspark.report.worth import worth
from dyadspark.spec.results import Row

MOST_CHARACTERS = 400  # of each line
MOST_SECONDS = 30  # for an answer
MOST_REASONS = 4  # of a withheld decision
# Look-alikes, which no chat takes for markup or a mention.
_PLAIN = str.maketrans("<>[]*`~|@#&", "‹›⟦⟧∗ˋ∼∣＠＃＆")

Known = dict[str, Any]  # what a channel has been told: `decisions`, `cautions` and `has_failed`


def tell(run: BatchRun, rows: Sequence[Row], before: Sequence[Row], error: str | None) -> str:
    """Sends each channel what is new to it. `rows` and `before` are this run's state and the last one stored.

    Gives what each channel now knows, as JSON. One that could not be reached is told by the next run.
    """
    stored, told = json.loads(before[0]["notified"] or "{}") if before else {}, {}
    is_past = run.is_backfill or bool(before and run.run_date < before[0]["run_date"])
    for index, url in enumerate(run.place.notify if run.place else ()):
        # Format 4 knew a channel by its place in the list.
        known = told[_code(url)] = stored.get(_code(url)) or stored.get(str(index)) or _known(before, {})
        if is_past:
            continue
        news, title = (
            _news(run, known, now := _known(rows, known), error),
            f"dyadspark: {_plain(run.experiment)}, {run.run_date}",
        )
        answer = _send(url, index, title, news, run.report) if news else "told"
        if answer == "told" or (answer == "none" and known.get("had_no_answer")):
            told[_code(url)] = now | {"had_no_answer": False}
        elif answer == "none":  # it may have the message, so that is sent only once more
            told[_code(url)] = known | {"had_no_answer": True}
    return json.dumps(told, sort_keys=True)


@cache
def _code(url: str) -> str:
    """Names a channel, and is too slow to work out for guessing a password by."""
    return hashlib.pbkdf2_hmac("sha256", without_secrets(url).encode(), b"dyadspark", 100_000).hex()[:16]


def check_channels(urls: Sequence[str]) -> None:
    for index, url in enumerate(urls):
        try:
            _channel(url)
        except DyadsparkError as error:
            log.warning("notify: channel %s will get no message. %s", index + 1, error)


def _known(rows: Sequence[Row], otherwise: Known) -> Known:
    if not rows or rows[0]["state"] in ("failed", "upcoming"):
        return (
            {"decisions": {}, "cautions": []} | otherwise | {"has_failed": bool(rows) and rows[0]["state"] == "failed"}
        )
    codes = {
        code for row in rows for key in ("cautions", "failed_gates") for code in (row[key] or "").split(",") if code
    }
    # Harm that shows while a decision is withheld is news too.
    decisions = {
        row["treatment"]: row["decision"] + (", stop" if row["would_be"] == "stop" else "")
        for row in rows
        if row["decision"]
    }
    return {"decisions": decisions, "cautions": sorted(codes), "has_failed": False}


def _news(run: BatchRun, known: Known, now: Known, error: str | None) -> list[str]:
    if now["has_failed"] or not run.result:
        return [f"The run failed: {error}"] if now["has_failed"] and not known["has_failed"] else []
    found, lines = run.result.findings, []
    for decision in found["decisions"]:
        name, would_be = decision["treatment"], decision.get("would_be")
        if now["decisions"][name] == known["decisions"].get(name, "continue"):
            continue
        if would_be:
            lines += [f"{headline(decision)}.", *decision["reasons"][:MOST_REASONS]]
        else:
            decisive = {"stop": ("loses", "breached"), "ship": ("wins",)}.get(decision["decision"], ())
            outcomes = zip(decision["reasons"], decision["metrics"].values(), strict=False)
            reasons = [reason for reason, outcome in outcomes if outcome in decisive] or decision["reasons"]
            reasons = decision["reasons"] if "stopped" in decision else reasons
            lines.append(f"{headline(decision, found['monitor'])}. {reasons[0]}")
            lines += [*worth(run.result, name), *afterword(decision)]
        lines += [each["message"] for each in found["warnings"] if each["code"] == "redefined"]
    messages = {each["code"]: each["message"] for each in reversed(found["warnings"])}
    messages |= {each["gate"]: describe_failure(each) for each in found["failed_gates"]}
    new = unsaid((messages[code] for code in now["cautions"] if code not in known["cautions"]), lines)
    return [*dict.fromkeys(lines), *(f"Caution: {message}" for message in new)]


def _send(
    url: str, index: int, title: str, lines: Sequence[str], report: str | None
) -> Literal["told", "refused", "none"]:
    body = "\n".join([*(_plain(line) for line in lines), *([f"Report: {printable(redact(report))}"] if report else [])])
    # Its log could show a part of the address, which is a secret.
    logger = logging.getLogger("apprise")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        channel, start = _channel(url), time.monotonic()
        if channel.notify(title=title, body=body, body_format="text"):
            log.info("Told channel %s", index + 1)
            return "told"
        if time.monotonic() - start >= channel[0].socket_read_timeout > channel[0].socket_connect_timeout:
            log.warning("notify: channel %s did not answer in time. A message is sent at most twice to it.", index + 1)
            return "none"
        why = "It refused the message, or could not be reached."
    except Exception as error:
        why = str(error) if isinstance(error, DyadsparkError) else type(error).__name__
    finally:
        logger.disabled = was_disabled
    log.warning("notify: channel %s was not told, and the next run will try again. %s", index + 1, why)
    return "refused"


def _channel(url: str) -> Any:
    try:
        import apprise
    except ImportError:
        raise DyadsparkError('It needs Apprise: pip install ".[notify]".') from None
    if unset := re.search(r"\$\{env:(\w+)\}", url):
        raise DyadsparkError(f"The environment variable {unset[1]} is not set.")
    if not (channel := apprise.Apprise()).add(url):
        raise DyadsparkError("Its address is not one of Apprise's URLs.")
    for service in channel:
        service.socket_read_timeout = service.socket_read_timeout if "rto=" in url else MOST_SECONDS
        service.overflow_mode = service.overflow_mode if "overflow=" in url else apprise.OverflowMode.SPLIT
    return channel


def _plain(text: str) -> str:
    """Underscores stay inside a word, where they are no markup."""
    shown = re.sub(r"(?<![^\W_])_|_(?![^\W_])", "＿", printable(redact(text)).translate(_PLAIN))
    return shown if len(shown) <= MOST_CHARACTERS else f"{shown[: MOST_CHARACTERS - 1]}…"
