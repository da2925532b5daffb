"""The warnings that never withhold a decision: each one's code, words and topic, and whether it is a caution.

Those that may are in inference/faults/.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

from typing_extensions import NotRequired, TypedDict

# The questions under which a report lists them.
CheckName = Literal[
    "split", "one_variant", "balance", "pulling", "steady", "alike", "spillover", "spread", "job", "data"
]


class Notice(TypedDict):
    """A warning as the diagnostics hold it. It names a metric, a treatment or a table where it concerns only one."""

    code: str
    message: str
    metric: NotRequired[str]
    treatment: NotRequired[str]
    table: NotRequired[str]


@dataclass(frozen=True)
class WarningKind:
    check: CheckName
    words: str
    about: Sequence[str] = ()  # `metric` or `treatment`: decisions that rest on others get no caution
    is_caution: bool = True


WARNINGS = {
    "segment_srm": WarningKind(
        "split",
        "The counts do not fit the planned split within {segments}. Treatment may change that column, "
        "or who is logged there. Use its value from before the experiment.",
        is_caution=False,
    ),
    "nobody_exposed": WarningKind("split", "There is nothing to judge yet: {cause}"),
    "empty_arm": WarningKind("split", "No user is in the variant {variant!r}."),
    "pre_period_exposed": WarningKind(
        "balance",
        "{count:,} of {units:,} users were exposed before the pre-period ended. Their pre-period already has the "
        "effect in it, which CUPED would subtract, so CUPED is left out. "
        "Move it to before the exposures: {fix}",
    ),
    "pulled_in": WarningKind(
        "pulling",
        "A user is exposed just after a row from someone with {treatment!r} more often than after a control's "
        "({treated:.1%} against {control:.1%}; p = {pvalue:.2g}). That makes no false effect. But a launch would draw "
        "in more users than the test did, so a true effect is understated, by a tenth to a half in simulations. "
        "To measure it in full, list everyone in the buckets, with {keep}.",
        about=["treatment"],
    ),
    "effect_changes": WarningKind(
        "steady",
        "The effect of {treatment!r} on {metric!r} is {way} in the later half of the window than in the earlier "
        "(p = {pvalue:.2g}). The overall figure is an average, and may not last. Look at the timeline, "
        "and consider monitor.ship_from.",
        about=["metric", "treatment"],
    ),
    "segments_differ": WarningKind(
        "alike",
        "The effect of {treatment!r} on {metric!r} differs between segments, most clearly in {segments} "
        "(p = {pvalue:.2g}). The overall figure is an average, and may not hold for each.",
        about=["metric", "treatment"],
    ),
    "heavy_pairs": WarningKind(
        "spread",
        "A few {nodes} carry {metric!r}, so its interval may be too narrow. {remedy}. Then run an A/A test.",
        about=["metric"],
    ),
    "few_clusters": WarningKind(
        "spread", "A variant has only {count} clusters. Below {fewest}, intervals tend to be too narrow."
    ),
    "engine_may_differ": WarningKind(
        "job",
        "{doubt} Run the job with the engine spark, which needs Java, or work the value out beforehand as a column.",
    ),
    "mde_too_large": WarningKind("job", "An mde of {mde:g} is a change of {mde:.0%}. For {mde:g}%, write {meant:g}."),
    "null_unit": WarningKind("data", "{count:,} rows of the assignments have no user id. They were left out."),
    "empty_pre_window": WarningKind(
        "data", "No row falls in the pre-period, so CUPED changes nothing.", is_caution=False
    ),
    "definition_changed": WarningKind(
        "job", "The job has ended, and this is its stored run. {what} since. To compute it again, use --rerun."
    ),
    "redefined": WarningKind(
        "job",
        "After the run of {day} said {decided}, {what} was changed. A rule that is chosen once the figures are known "
        "can give any decision, so this one holds only if the change was not made for its result.",
    ),
    "id_mismatch": WarningKind(
        "data",
        "Of {sampled:,} sampled ids in the {table}, {count:,} miss an enrolled user only by {cause}, so their rows "
        "count as unassigned and the results may be wrong. {remedy}",
    ),
    "placeholder_id": WarningKind(
        "data",
        "An enrolled id is a placeholder for a missing one, so many users may count as one. "
        "Leave it out of the assignments {by_filter}.",
    ),
    "skipped_files": WarningKind(
        "data", "Files of the {section} that were not read: {count:,}, such as {example}. They {why}."
    ),
}


def warning(code: str, **values: Any) -> Notice:
    kind = WARNINGS[code]
    return cast(
        Notice, {"code": code, "message": kind.words.format(**values)} | {key: values[key] for key in kind.about}
    )


def kind_of(code: str) -> WarningKind:
    """Any other code, such as a fault's or an earlier release's, is a caution."""
    return WARNINGS.get(code) or WarningKind("job", "")
