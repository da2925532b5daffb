"""A made-up messaging experiment whose true effect is known."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import numpy.typing as npt
import pandas as pd

from dyadspark.errors import InputError
from dyadspark.log import log, step
from dyadspark.report.formats import interval, percent
from dyadspark.report.terminal import plain_table
from dyadspark.result import Result

USERS, PAIRS = 20_000, 60_000
# The extra messages that each part brings, as a share of the usual ones.
LIFTS = {"sender": 0.01, "receiver": 0.11, "both": 0.08}
DAY, WEEK = 86_400, 7 * 86_400

JOB = """\
# A badge shows that a user is free to chat. People write more to those who show it, and more again if both do.
experiment: free-to-chat
dyads:
  path: messages.csv
  source: sender
  target: recipient
  time: sent_at
assignments:
  path: assignments.csv
  unit: user_id
  variant: variant
  since: enrolled_at  # a ramp: half of the users from the start, and the rest two days later
  time: first_seen  # users enter over the next hours
  unexposed: keep  # and those who never do are listed too
design:
  control: old
  split: {old: 2, new: 1}
  traffic: 1  # in the end everyone is enrolled
window: {start: 2026-03-08, end: 2026-03-15}
pre_window: {start: 2026-03-01, end: 2026-03-08}  # turns CUPED on
metrics:
  messages: {count: "*", goal: increase}
  words: {sum: words}
  words_per_message: {ratio: [words, messages], guardrail: -0.05}
analysis:
  readouts: [conditional/guarded, hajek/plugin, hajek/degree_mean, hajek/degree_max, ordinary/welch]
  explain: [roles]
  timeline: 1d
output: {path: out}
"""

_PARTS = {"rollout": "during the rollout"}
Truth = dict[tuple[str, str | None], float]  # the relative effect, by metric and part


def write_demo(folder: Path, seed: int = 0) -> Truth | None:
    """Writes the files that are not there yet. Gives the truth, unless a file is not this seed's."""
    step("Generating the experiment")
    messages, assignments, truth = simulate(seed)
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
            "Kept %s, which this demo did not write, so the truth is not shown. Use --dir for a fresh demo.",
            ", ".join(edited),
        )
    return None if edited else truth


def compare_with_truth(result: Result, truth: Truth) -> str:
    shown = {
        (row["metric"], row["part"], row["estimator"]): f"{percent(row['rel_effect'])} {interval(row)}"
        for row in result.rows
        if row["period"] is None
    }
    return plain_table(
        ["metric", "the truth", "dyadspark", "an ordinary A/B read-out"],
        [
            [
                f"  {_PARTS.get(part, part)}"
                if part
                else metric + (" (guardrail)" if metric == "words_per_message" else ""),
                percent(value),
                *(shown.get((metric, part, estimator), "") for estimator in ("conditional", "ordinary")),
            ]
            for (metric, part), value in truth.items()
        ],
        numeric={"the truth"},
    )


def simulate(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, Truth]:
    """Draws every message that could be sent, then keeps those that the assignment lets happen."""
    rng = np.random.default_rng(seed)
    sociability = rng.lognormal(0, 0.6, USERS)
    ends = rng.choice(USERS, (PAIRS, 2), p=sociability / sociability.sum())
    ends = ends[ends[:, 0] != ends[:, 1]]
    rate, treated = rng.gamma(2, 1, len(ends)), rng.random(USERS) < 1 / 3
    since = 2 * DAY * rng.integers(0, 2, USERS)
    entry = np.where(rng.random(USERS) < 0.95, since + rng.integers(0, DAY // 4, USERS), np.nan)

    def week(share: float, start: int = 0, words: float = 7) -> pd.DataFrame:
        sender, recipient = rng.permuted(np.repeat(ends, rng.poisson(share * rate), axis=0), axis=1).T
        at, length = start + rng.integers(0, WEEK, len(sender)), 1 + rng.poisson(words, len(sender))
        return pd.DataFrame({"sender": sender, "recipient": recipient, "sent_at": at, "words": length})

    def counted(messages: pd.DataFrame) -> pd.DataFrame:
        ends = messages[["sender", "recipient"]]
        return messages[messages["sent_at"] >= np.maximum(since[ends].max(axis=1), np.fmin(*entry[ends].T))]

    def of_end(messages: pd.DataFrame, end: str) -> pd.DataFrame:
        """Those that count for this end during the rollout, by its own clock."""
        return messages[messages["sent_at"] >= entry[messages[end]]]

    before, usual, possible, sent = week(1, -WEEK), week(1), {}, []
    usual_now, extra_now = pd.concat([of_end(usual, "sender"), of_end(usual, "recipient")]), []
    for part, needs in (("sender", ["sender"]), ("receiver", ["recipient"]), ("both", ["sender", "recipient"])):
        extra = week(LIFTS[part], words=6)  # these are shorter
        extra = extra[extra["sent_at"] >= entry[extra[needs]].max(axis=1)]
        possible[part] = counted(extra)
        extra_now += [extra] if len(needs) == 1 else []
        sent.append(extra[treated[extra[needs]].all(axis=1)])
    messages = pd.concat([before, usual, *sent]).sort_values("sent_at", kind="stable")
    in_rollout = pd.concat([usual_now, *extra_now])["words"].mean() / usual_now["words"].mean() - 1
    users = pd.DataFrame({"user_id": range(USERS), "variant": np.where(treated, "new", "old")})
    return (
        messages.assign(sent_at=_times(messages["sent_at"])),
        users.assign(enrolled_at=_times(since), first_seen=_times(entry)),
        _truth(counted(usual), possible) | {("words_per_message", "rollout"): in_rollout},
    )


def _truth(usual: pd.DataFrame, extra: dict[str, pd.DataFrame]) -> Truth:
    parts = {part: len(messages) / len(usual) for part, messages in extra.items()}
    words = sum(messages["words"].sum() for messages in extra.values()) / usual["words"].sum()
    return {
        ("messages", None): sum(parts.values()),
        **{("messages", part): lift for part, lift in parts.items()},
        ("words", None): words,
        ("words_per_message", None): (1 + words) / (1 + sum(parts.values())) - 1,
    }


def _times(seconds: npt.ArrayLike) -> pd.Series:
    return pd.Timestamp("2026-03-08") + pd.to_timedelta(seconds, unit="s")
