"""Every warning: its code, its words, the check that it fails, and whether it is a caution beside a decision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

from typing_extensions import NotRequired, TypedDict

# The questions under which a report lists them.
CheckName = Literal["split", "one_variant", "balance", "steady", "alike", "spillover", "spread", "job", "data"]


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
    "srm": WarningKind(
        "split",
        "The numbers of {nodes} ({counts}) do not fit the planned split (p = {pvalue:.2g}). "
        "Check the split and the logging before you trust these results.{hint}",
    ),
    "segment_srm": WarningKind(
        "split",
        "The counts do not fit the planned split within {segments}. Treatment may change that column, "
        "or who is logged there. Use its value from before the experiment.",
        is_caution=False,
    ),
    "empty_arm": WarningKind("split", "No user is in the variant {variant!r}."),
    "conflicted_units": WarningKind(
        "one_variant", "{count:,} users are in two variants. They were left out, with their rows.{hint}"
    ),
    "pre_period_imbalance": WarningKind(
        "balance",
        "Before the experiment, {metric!r} was already {way} with {treatment!r} (p = {pvalue:.2g}). If the assignments "
        "are an exposure log, treated users may have pulled their partners in: list everyone in the buckets, with "
        "{keep}. Otherwise check the randomization.",
    ),
    "exposure_imbalance": WarningKind(
        "balance",
        "Pairs with {treatment!r} have {way} rows before their exposure than control pairs (p = {pvalue:.2g}), though "
        "treatment cannot touch those rows. The variants seem to log exposure at different moments, which biases the "
        "effect. Log it at the same point in both, or leave out the exposure times.",
        about=["treatment"],
    ),
    "pre_period_exposed": WarningKind(
        "balance",
        "{count:,} of {units:,} users were exposed before the pre-period ended. Their pre-period already has the "
        "effect in it, which CUPED would subtract, so CUPED is left out. "
        "Move it to before the exposures: {fix}",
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
    "spillover": WarningKind(
        "spillover",
        "When a user has {treatment!r}, their partners have {amount} of {metric!r} with other people "
        "(p = {pvalue:.2g}). The estimate misses this, so a launch is likely to come out {way} than it says. "
        "The part beyond_pair says roughly how much.",
        about=["metric", "treatment"],
    ),
    "heavy_pairs": WarningKind(
        "spread",
        "A few {nodes} carry {metric!r}, so its interval may be too narrow. {remedy}, and run an A/A test.",
        about=["metric"],
    ),
    "few_clusters": WarningKind(
        "spread", "A variant has only {count} clusters. Below {fewest}, intervals tend to be too narrow."
    ),
    "span_before_window": WarningKind(
        "job",
        "For {count:,} users the span of {metric!r} began before the window, so some or all of their rows in it are "
        "missed, and the metric reads too low. Start the window earlier, or give those users a later since.",
        about=["metric"],
    ),
    "fanned_out": WarningKind(
        "job",
        "About {share:.0%} of the rows {how}, as a group post's do. A post does not depend on one pair alone, so "
        "a launch can change far more than this says. Count each post once, as one user's event, or randomize the "
        'groups: see the recipe "Group posts".',
    ),
    "engine_may_differ": WarningKind(
        "job",
        "{doubt} Run the job with the engine spark, which needs Java, or work the value out beforehand as a column.",
    ),
    "mde_too_large": WarningKind("job", "An mde of {mde:g} is a change of {mde:.0%}. For {mde:g}%, write {meant:g}."),
    "null_unit": WarningKind("data", "{count:,} rows of the assignments have no user id. They were left out."),
    "null_id": WarningKind("data", "{count:,} rows have an id missing. They were left out."),
    "null_time": WarningKind("data", "{count:,} rows have no time. They were left out."),
    "time_unit": WarningKind(
        "data",
        "{count:,} rows have a time that is outside the windows, but would be inside in another unit than time_unit. "
        "They were left out. Give time as an expression that brings all to one unit, "
        "such as if(ts > 1e11, ts / 1000, ts).",
    ),
    "duplicates_differ": WarningKind(
        "data",
        "Rows that share an event_id with an earlier row, but have other values: {count:,}. Only the earliest "
        "counts. If these are events of their own, such as refunds, add what tells them apart to event_id.",
    ),
    "no_data": WarningKind("data", "No row in the window is between enrolled users."),
    "empty_pre_window": WarningKind(
        "data", "No row falls in the pre-period, so CUPED changes nothing.", is_caution=False
    ),
    "incomplete_data": WarningKind(
        "data",
        "Data seems to be missing: {gaps}. The table usually has {daily_rows:,.0f} rows a day. "
        "Check that it has loaded and that the window is over, or move the window.",
    ),
    "late_data": WarningKind(
        "data",
        "Rows have come late: {days} gained {rows:,} since the run of {earlier}, which is {share:.0%} of what is there "
        "now. {arms} Set {key}: {wait}d, so that a look waits for them.",
    ),
    "definition_changed": WarningKind(
        "job", "The job has ended, and this is its stored run. {what} since. To compute it again, use --rerun."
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
    """A gate fails the check of its warning. One that has none, and a later release's code, go under the data."""
    return WARNINGS.get(code) or WarningKind("data", "")
