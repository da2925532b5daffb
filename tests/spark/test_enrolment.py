import pandas as pd
import pytest
from scipy import stats

import dyadspark as ds
from tests.support import SMALL_MEANS, analyze, means, small

SPLIT = {"split": {"old": 1, "new": 1}}


def test_an_exposure_log_counts_each_unit_once_and_leaves_out_those_in_two_variants(spark):
    dyads, units = small()
    extra = pd.DataFrame({"id": pd.array([9, 9, None], "Int64"), "arm": ["old", "new", "old"]})
    dyads.loc[len(dyads)] = (9, 1, 100)
    result = analyze(dyads, pd.concat([units, units[:3], extra]))
    assert means(result.rows[0]) == SMALL_MEANS
    assert result.diagnostics["assignments"] == {
        "rows": 14,
        "repeated": 3,
        "null_id": 1,
        "conflicted_units": 1,
    }
    assert result.diagnostics["rows"]["unassigned"] == 1
    assert {"conflicted_units", "null_unit"} <= {warning["code"] for warning in result.diagnostics["warnings"]}


@pytest.mark.parametrize(
    "column, values, design, message",
    [
        ("arm", ["old"] * 4 + ["new"] * 3 + ["nwe"], SPLIT, "the variant 'nwe' is not among"),
        ("arm", ["old"] * 4 + ["new"] * 3 + [None], SPLIT, "the variant null is not among"),
        ("c", [0.5] * 7 + [1.0], {"probability": "c"}, "user 8 has the probability 1.0"),
        ("c", [0.0] + [0.5] * 7, {"probability": "c"}, "user 1 has the probability 0.0"),
        ("c", [0.5] * 7 + [None], {"probability": "c"}, "user 8 has the probability null"),
        (
            "c",
            list("aabcccdd"),
            {**SPLIT, "cluster": "c"},
            r"cluster 'c' is in two variants \('new', 'old'\)",
        ),
        ("c", [*"aabbccd", None], {**SPLIT, "cluster": "c"}, "user 8 has a null cluster"),
        (
            "c",
            list("aabbccde"),
            {**SPLIT, "cluster": "c", "stratum": "id > 5"},
            "cluster 'c' is in two strata",
        ),
        ("c", list("xxyyxxxy"), {**SPLIT, "stratum": "c"}, "stratum 'y' has only 1 in the variant 'new'"),
        (
            "c",
            0,
            {"split": {"old": 7, "new": 1}, "kind": "complete"},
            "'old' has 4 users where the split gives 7.0",
        ),
        ("c", [0.4, 0.6] * 4, {"probability": "c", "stratum": "'all'"}, "share one probability"),
        ("id", range(11, 19), SPLIT, "no row of the dyads is between.*'1'.*'11'"),
    ],
)
@pytest.mark.slow
def test_faulty_assignments_are_refused_with_an_example(spark, column, values, design, message):
    dyads, units = small()
    readouts = ["conditional/guarded"] if "stratum" in design else ["ht/plugin"]
    with pytest.raises(ds.InputError, match=message):
        analyze(
            dyads,
            units.assign(**{column: values}),
            design=ds.Design(control="old", **design),
            readouts=readouts,
        )


@pytest.mark.slow
def test_few_clusters_are_warned_of_and_defaults_that_do_not_apply_are_left_out(spark):
    dyads, units = small()
    design = ds.Design(control="old", probability="0.5", cluster="c", traffic=0.5)
    result = analyze(dyads, units.assign(c=list("aabbccdd")), design=design, readouts=None)
    assert [(row["estimator"], row["variance"]) for row in result.rows] == [
        ("hajek", "guarded"),
        ("hajek", "plugin"),
    ]
    assert result.rows[0]["launch_effect"] == result.rows[0]["effect"]
    assert result.diagnostics["clusters"] == {"old": 2, "new": 2}
    assert "few_clusters" in [warning["code"] for warning in result.diagnostics["warnings"]]


def test_the_sample_ratio_takes_in_empty_variants(spark):
    result = analyze(*small(), design=ds.Design(control="old", split={"old": 1, "new": 1, "mixed": 6}))
    assert result.diagnostics["srm_pvalue"] == pytest.approx(stats.chisquare([4, 4, 0], [1, 1, 6]).pvalue)
    assert [warning["code"] for warning in result.diagnostics["warnings"]][:2] == ["srm", "empty_arm"]
    assert (result.diagnostics["rows"]["mixed"], result.diagnostics["rows"]["variant mixed"]) == (1, 0)
    assert [row["effect"] is None for row in result.rows] == [False, True]
