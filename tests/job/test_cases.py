"""Real networks, against the values of an independent implementation."""

import json

import pandas as pd
import pytest

from tests.support import one_quick

CASES = (
    "tiny college calls bitcoin complete cluster self-loops strata three-arms ratio-cuped unit-level "
    "relative exposure-log exposure-buckets monitor roles beyond-pair pairs user-segments reply-segments ramp timeline "
    "tables cluster-traffic rollout compare percentiles retention segment-ends audience audience-log "
    "formula funnel"
)
KEYS = ["metric", "control", "treatment", "estimator", "variance", "segment", "part", "period"]


@pytest.mark.parametrize("case", one_quick(CASES.split()))
def test_case(spark, shared, cli, case):
    code, out, err = cli("run", shared / "cases" / case / "job.yaml", "--format", "json")
    assert code == 0, err
    printed, expected = json.loads(out), pd.read_csv(shared / "cases" / case / "expected.csv")
    found, keys = pd.DataFrame(printed["results"]), [name for name in KEYS if name in expected]
    for test in printed["diagnostics"].get("spillover", ()):
        found.loc[(found["part"] == "beyond_pair") & (found["metric"] == test["metric"]), "spillover_pvalue"] = test[
            "pvalue"
        ]
    for test in printed["diagnostics"]["change"]:
        found.loc[found["primary"] & (found["metric"] == test["metric"]), "change_pvalue"] = test["pvalue"]
    for test in printed["diagnostics"]["differences"]:
        found.loc[(found["segment"] == test["segment"]) & (found["metric"] == test["metric"]), "difference_pvalue"] = (
            test["pvalue"]
        )
    found = found[found["segment"].notna() | (case != "segment-ends")]
    found = found[(found["treatment"] != "other") | (case != "audience-log")]
    found = found[found["part"] != "step"]
    found = found[found["metric"].isin(expected.get("metric", ())) | (case != "formula")]
    found = found[(found["part"] == "rollout") == (case == "rollout")]
    found, expected = (
        frame.astype(dict.fromkeys(keys, object)).fillna(dict.fromkeys(keys, "")).set_index(keys).sort_index()
        for frame in (found, expected)
    )
    pd.testing.assert_frame_equal(found[expected.columns].astype(float), expected, rtol=1e-8, atol=0, check_dtype=False)
