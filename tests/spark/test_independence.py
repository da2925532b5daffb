"""What a result must not depend on: other metrics, the order of rows, and rounding."""

from contextlib import nullcontext
from itertools import permutations

import pandas as pd
import pytest

import dyadspark as ds
from tests.support import COMPARATORS, OURS, SMALL_MEANS, analyze, means, one_quick, small


def warnings_of(result):
    return {warning["code"]: warning["message"] for warning in result.diagnostics["warnings"]}


@pytest.mark.parametrize("order", one_quick(list(map(list, permutations(["x", "refunded"])))))
@pytest.mark.parametrize("refund_time, control_mean", [(2, 3.0), (1, 4 * (-1.5 + 2.5 + 2) / 8)], ids=["later", "tied"])
def test_the_earliest_copy_counts_whatever_the_other_metrics(spark, order, refund_time, control_mean):
    dyads, units = small()
    dyads = dyads.assign(t=1, event=range(7))
    dyads = pd.concat([dyads[:1].assign(x=-1.5, t=refund_time), dyads, dyads[3:5].assign(t=5)])
    metrics = {"x": ds.Sum("x"), "refunded": ds.Sum("greatest(-x, 0)")}
    options = {"time": "t", "event_id": "event", "metrics": {name: metrics[name] for name in order}}
    result = analyze(dyads, units, keep="first", **options)
    found = {row["metric"]: row["control_mean"] for row in result.rows}
    assert found == {"x": control_mean, "refunded": 0}
    assert result.diagnostics["rows"]["duplicate"] == 3
    assert result.diagnostics["differing_copies"] == 3 - refund_time
    assert ("duplicates_differ" in warnings_of(result)) == (refund_time == 1)


@pytest.mark.slow
def test_a_correction_counts_only_where_the_job_says_so(spark):
    dyads, units = small()
    dyads = dyads.assign(t=1, event=range(7))
    dyads = pd.concat([dyads[:1].assign(x=5.5, t=2), dyads])
    assert analyze(dyads, units, time="t", event_id="event", keep="last").rows[0]["control_mean"] == 4 * 10 / 8
    with pytest.raises(ds.InputError, match='other values.*keep="last"'):
        analyze(dyads, units, time="t", event_id="event")
    with pytest.raises(ds.InputError, match="by time"):
        analyze(dyads, units, event_id="event", keep="last")


def test_copies_that_are_alike_are_not_warned_of(spark):
    dyads, units = small()
    result = analyze(pd.concat([dyads.assign(event=range(7))] * 2), units, event_id="event")
    assert means(result.rows[0]) == SMALL_MEANS and "duplicates_differ" not in warnings_of(result)


@pytest.mark.parametrize(
    "ends, cluster",
    one_quick([([(1, 2)] * 3, None), ([(1, 2), (1, 3), (1, 4)], None), ([(1, 2), (1, 3), (2, 3)], "greatest(id, 3)")]),
)
def test_a_control_mean_that_is_only_rounding_error_is_zero(spark, ends, cluster):
    dyads, units = small()
    dyads = pd.concat([pd.DataFrame(ends, columns=["a", "b"]).assign(x=[0.1, 0.2, -0.3]), dyads[3:6]])
    design = ds.Design(control="old", split={"old": 1, "new": 1}, cluster=cluster)
    for row in analyze(dyads, units, design=design, readouts=OURS + ([] if cluster else COMPARATORS)).rows:
        assert (row["control_mean"], row["rel_effect"]) == (0, None), row


@pytest.mark.parametrize(
    "flags, is_refused",
    one_quick([([0, 1, None], True), (["yes", "No", "no"], True), ([0, 1, 2], False), ([1, 1, None], False)]),
)
def test_a_count_of_a_column_of_flags_is_refused(spark, flags, is_refused):
    dyads, units = small()
    with pytest.raises(ds.InputError, match="spam = 1.*spam is not null") if is_refused else nullcontext():
        result = analyze(dyads.assign(spam=(flags * 3)[:7]), units, metrics={"n": ds.Count("spam")})
        assert result.rows[0]["control_mean"] == 4 * sum(flag is not None for flag in flags) / 8
