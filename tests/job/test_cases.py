"""Real networks, against the values of an independent implementation."""

import json

import pandas as pd
import pytest

from tests.support import one_quick

CASES = "tiny college calls bitcoin complete cluster self-loops strata three-arms ratio-cuped unit-level"
KEYS = ["metric", "treatment", "estimator", "variance"]


@pytest.mark.parametrize("case", one_quick(CASES.split()))
def test_case(spark, shared, cli, case):
    code, out, err = cli("run", shared / "cases" / case / "job.yaml", "--format", "json")
    assert code == 0, err
    expected = pd.read_csv(shared / "cases" / case / "expected.csv").set_index(KEYS).sort_index()
    found = pd.DataFrame(json.loads(out)["results"]).set_index(KEYS).sort_index()
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-8, atol=0, check_dtype=False)
