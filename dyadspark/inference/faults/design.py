"""Faults in who is compared with whom, and in what the estimate assumes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dyadspark.inference.faults.check import WITHHOLDS_BELOW, Evidence, Finding, by_pvalue, by_share, check
from dyadspark.inference.guardrails import harm, is_breached
from dyadspark.moments.counts import causes_of_conflicts
from dyadspark.python_names import either, set_to
from dyadspark.spec.diagnostics import BalanceTest

MANY_CONFLICTS = 0.02  # as a share of the enrolled units


@check(
    "srm",
    "split",
    "The numbers of {nodes} ({counts}) do not fit the planned split (p = {pvalue:.2g}). "
    "Check the split, and find where users are lost or added.{hint}",
)
def srm(evidence: Evidence) -> Iterator[Finding]:
    found, design = evidence.found, evidence.analysis.design
    if (pvalue := found.get("srm_pvalue")) is not None:
        values = {
            "nodes": "clusters" if design.cluster else "users",
            "counts": ", ".join(f"{name} {count:,}" for name, count in (found["clusters"] or found["units"]).items()),
            "hint": " If the split was changed in a ramp, give each phase its own." if design.stratum else "",
        }
        yield Finding(by_pvalue(pvalue, WITHHOLDS_BELOW), values | {"pvalue": pvalue}, pvalue=pvalue)


@check("conflicted_units", "one_variant", "{count:,} users are in two variants. {what}")
def conflicted_units(evidence: Evidence) -> Iterator[Finding]:
    counts, units = evidence.assignments, sum(evidence.units)
    if counts.kept_in_first:
        what = "Each counts in their first, so the effect is smaller by as much as the other one reached them."
        yield Finding("warning", {"count": counts.kept_in_first, "what": what})
    if not (conflicted := counts.conflicted_units):
        return
    by_arm = zip(counts.conflicted_by_arm, evidence.units, strict=True)
    level = by_share(max(own / max(own + enrolled, 1) for own, enrolled in by_arm))
    hints = [causes_of_conflicts()] if conflicted > MANY_CONFLICTS * units else []
    if counts.closed_variant and hints:
        hints = [
            f"Nearly all of them were in {counts.closed_variant!r}, which seems to have been closed, with its "
            'users moved. The recipe "A variant that was closed" reads the others without bias.'
        ]
    elif evidence.rows_since_start:
        hints = [
            f"For {counts.conflicted_before_window:,} of them the conflict lies before the window, as when "
            "an earlier experiment is in the same log. To leave those rows out, "
            f"{either('set assignments.where:', 'filter that frame by')} {evidence.rows_since_start}"
        ]
    elif level == "fault":
        hints.append(f"If users changed variant, give their exposure times and set {set_to('conflicts', 'first')}.")
    what = " ".join(["They were left out, with their rows.", *hints])
    yield Finding(level, {"count": conflicted, "what": what}, share=conflicted / (conflicted + units))


@check(
    "exposure_imbalance",
    "balance",
    "Users with {treatment!r} have {way} rows before their own exposure than control users (p = {pvalue:.2g}), though "
    "their variant cannot touch those rows. The variants seem to log exposure at different moments, which biases the "
    "effect. Log it at the same point in both, or leave out the exposure times.",
)
def exposure_imbalance(evidence: Evidence) -> Iterator[Finding]:
    tests = evidence.found["before_exposure"]
    for treatment in dict.fromkeys(test["treatment"] for test in tests):
        test = _worst([test for test in tests if test["treatment"] == treatment])
        values = {"way": "more" if test["effect"] > 0 else "fewer", "pvalue": test["pvalue_adjusted"]}
        yield Finding(by_pvalue(test["pvalue_adjusted"]), values, treatment=treatment)


@check(
    "pre_period_imbalance",
    "balance",
    "Before the experiment, {metric!r} was already {way} with {treatment!r} (p = {pvalue:.2g}). If the assignments "
    "are an exposure log, treated users may have pulled their partners in: give the traffic, or list everyone in the "
    "buckets, with {keep}. Otherwise check the randomization.",
)
def pre_period_imbalance(evidence: Evidence) -> Iterator[Finding]:
    if tests := evidence.found["pre_period"]:
        test = _worst(tests)
        pvalue, way = test["pvalue_adjusted"], "higher" if test["effect"] > 0 else "lower"
        values = {**test, "pvalue": pvalue, "way": way, "keep": set_to("unexposed", "keep")}
        yield Finding(by_pvalue(pvalue), values, pvalue=pvalue)


def _worst(tests: Sequence[BalanceTest]) -> BalanceTest:
    return min(tests, key=lambda test: test["pvalue"])


@check(
    "span_before_window",
    "job",
    "For {count:,} users the span of {metric!r} began before the window, so some or all of their rows in it are "
    "missed, and the metric reads too low. Mend their times if those are wrong, or else start the window earlier.",
)
def span_before_window(evidence: Evidence) -> Iterator[Finding]:
    for name, users in evidence.found["maturity"].items():
        yield Finding(by_share(users["share_begun"]), {"count": users["began_before_window"]}, metric=name)


@check(
    "spillover",
    "spillover",
    "When a user has {treatment!r}, their partners have {amount} of {metric!r} with other people (p = {pvalue:.2g}). "
    "The estimate misses this, so a launch is likely to come out {way} than it says{size}. To measure a launch, "
    'randomize groups that keep to themselves: see the recipe "Queues and rankings".',
)
def spillover(evidence: Evidence) -> Iterator[Finding]:
    for test in sorted(evidence.found["spillover"], key=lambda test: test["pvalue"]):
        pvalue, missed = test["pvalue_adjusted"], test["missed"]
        amount, way = ("more", "higher") if test["direction"] == "up" else ("less", "lower")
        size = f", by {missed[0]:+.0%} to {missed[1]:+.0%} of the treatment's mean" if missed else ""
        factors = [1 + max(missed, key=abs)] if missed else []
        values = {"amount": amount, "way": way, "pvalue": pvalue, "size": size}
        yield Finding(by_pvalue(pvalue), values, factors, None, test["metric"], test["treatment"], pvalue)


@check(
    "harm_on_pairs",
    "spillover",
    "The guardrail on {metric!r} sees only a part of a launch's harm, as many of a user's partners lack {treatment!r}. "
    "Read on pairs who both have it, {change}, where {harm} is forbidden. Put the guardrail on the table of "
    "pairs, as a count of those rows.",
    withholds_only_ship=True,
)
def harm_on_pairs(evidence: Evidence) -> Iterator[Finding]:
    for test, change in evidence.on_pairs:
        margin = evidence.analysis.metrics[test["metric"]].margin or 0
        if is_breached(test, margin, evidence.analysis.alpha_for(test["metric"])):
            yield Finding(
                "fault", {"change": change, "harm": harm(margin)}, (), None, test["metric"], test["treatment"]
            )
