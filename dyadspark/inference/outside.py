"""What a run says of the partners outside the experiment. Ours."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from dyadspark.inference.faults.check import WITHHOLDS_BELOW
from dyadspark.inference.rows import Inference
from dyadspark.inference.shares import compare_ratios
from dyadspark.moments.audit import Outside
from dyadspark.moments.sums import Moments
from dyadspark.python_names import set_to
from dyadspark.spec.diagnostics import OutsideFindings
from dyadspark.spec.readouts import AUDIENCE
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import Notice, warning

ON_PAIRS = "on enrolled pairs alone, without the partners outside"
UNDERSTATED = "treated users draw their partners in, so a true effect is understated"


def noted_if_on_pairs(row: Row) -> Row:
    """Beside `audience`, for the rows that have no such read-out."""
    is_figure = row["primary"] or row["part"] or row["period"]
    if not is_figure or row["level"] == "user" or row["estimator"] == AUDIENCE.estimator:
        return row
    return _noted(row, ON_PAIRS)


def noted_if_pulling(rows: Iterable[Row], warnings: Iterable[Notice]) -> Iterator[Row]:
    pulling = {each["treatment"] for each in warnings if each["code"] == "pulled_in"}
    for row in rows:
        is_figure = row["primary"] and not row["segment"] and row["estimator"] == AUDIENCE.estimator
        yield _noted(row, UNDERSTATED) if is_figure and row["treatment"] in pulling else row


def _noted(row: Row, note: str) -> Row:
    return row | {"note": "; ".join(filter(None, [note, row["note"]]))}


def describe_outside(inference: Inference, moments: Moments, outside: Outside | None) -> OutsideFindings:
    return {
        "rows": outside.rows if outside else 0,
        "share": outside.share if outside else 0.0,
        "why": outside.why_audience(inference.analysis) if outside else None,
        "leads": inference.leads_with_audience(moments),
    }


def pulling_warnings(inference: Inference, outside: Outside | None) -> Iterator[Notice]:
    for comparison in inference.comparisons:
        gap = compare_ratios(outside.pulled_in, comparison) if outside and outside.pulled_in else None
        if gap and gap.treatment > gap.control and gap.pvalue * len(inference.comparisons) < WITHHOLDS_BELOW:
            name, keep = inference.variants[comparison.treatment], set_to("unexposed", "keep")
            yield warning(
                "pulled_in", treatment=name, treated=gap.treatment, control=gap.control, pvalue=gap.pvalue, keep=keep
            )
