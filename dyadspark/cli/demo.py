"""A made-up messaging experiment whose true effect is known."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from dyadspark.errors import InputError
from dyadspark.log import log, step
from dyadspark.report.formats import interval, percent
from dyadspark.report.terminal import plain_table
from dyadspark.result import Result

USERS, PAIRS, LIFT = 20_000, 100_000, 0.10
SEED = 15  # its arms come out at their planned sizes, so the ordinary read-out shows its bias and not that noise
WEEK = 7 * 86_400

JOB = """\
# Quick replies work only when both users have them, and then lift the pair's messages by about 10%.
experiment: quick-replies
dyads:
  path: messages.csv
  source: sender
  target: recipient
  time: sent_at
assignments: {path: assignments.csv, unit: user_id, variant: variant}
design:
  control: old
  split: {old: 2, new: 1}
window: {start: 2026-03-08, end: 2026-03-15}
pre_window: {start: 2026-03-01, end: 2026-03-08}  # turns CUPED on
metrics:
  messages: {count: "*"}
  words: {sum: words}
  words_per_message: {ratio: [words, messages]}
analysis:
  readouts: [conditional/guarded, hajek/plugin, hajek/degree_mean, hajek/degree_max, unit_total/welch]
output: {path: out}
"""


def write_demo(folder: Path) -> dict[str, float] | None:
    """Writes the files that are not there yet. Gives each metric's true relative effect, unless one was edited."""
    step("Generating the experiment")
    messages, assignments, truth = _simulate()
    contents = {
        "job.yaml": JOB,
        "messages.csv": messages.to_csv(index=False, lineterminator="\n"),
        "assignments.csv": assignments.to_csv(index=False, lineterminator="\n"),
    }
    edited = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            if not (folder / name).exists():
                (folder / name).write_bytes(content.encode())
            elif (folder / name).read_bytes() != content.encode():
                edited.append(name)
    except OSError as error:
        raise InputError(f"cannot write the demo to {folder}: {error.strerror}. Choose another --dir.") from None
    if edited:
        log.warning(
            "Kept your changes to %s, so the truth is not shown. Use --dir for a fresh demo.",
            ", ".join(edited),
        )
    return None if edited else truth


def compare_with_truth(result: Result, truth: dict[str, float]) -> str:
    def estimate(metric: str, estimator: str) -> str:
        rows = [row for row in result.rows if (row["metric"], row["estimator"]) == (metric, estimator)]
        return " ".join(f"{percent(row['rel_effect'])} {interval(row)}" for row in rows)

    return plain_table(
        ["metric", "the truth", "dyadspark", "an ordinary A/B read-out"],
        [
            [name, percent(value), estimate(name, "conditional"), estimate(name, "unit_total")]
            for name, value in truth.items()
        ],
        numeric={"the truth"},
    )


def _simulate() -> tuple[pd.DataFrame, pd.DataFrame, dict[str, float]]:
    """Draws every message that could be sent, then keeps those that the assignment lets happen."""
    rng = np.random.default_rng(SEED)
    sociability = rng.lognormal(0, 0.6, USERS)
    ends = rng.choice(USERS, (PAIRS, 2), p=sociability / sociability.sum())
    ends = ends[ends[:, 0] != ends[:, 1]]
    rate = rng.gamma(2, 1, len(ends))
    treated = rng.random(USERS) < 1 / 3

    def week(rates: np.ndarray, number: int) -> pd.DataFrame:
        pair = rng.permuted(np.repeat(ends, rng.poisson(rates), axis=0), axis=1)
        seconds = number * WEEK + rng.integers(0, WEEK, len(pair))
        sent_at = np.datetime64("2026-03-01T00:00:00") + seconds.astype("timedelta64[s]")
        words = 1 + rng.poisson(7, len(pair))
        return pd.DataFrame({"sender": pair[:, 0], "recipient": pair[:, 1], "sent_at": sent_at, "words": words})

    before, usual, extra = week(rate, 0), week(rate, 1), week(LIFT * rate, 1)
    extra["words"] = (extra["words"] + 1) // 2  # quick replies are short
    sent = extra[treated[extra["sender"]] & treated[extra["recipient"]]]
    messages_lift, words_lift = len(extra) / len(usual), extra["words"].sum() / usual["words"].sum()
    truth = {
        "messages": messages_lift,
        "words": words_lift,
        "words_per_message": (1 + words_lift) / (1 + messages_lift) - 1,
    }
    assignments = pd.DataFrame({"user_id": range(USERS), "variant": np.where(treated, "new", "old")})
    return pd.concat([before, usual, sent]).sort_values("sent_at", kind="stable"), assignments, truth
