"""One experiment saved in 22 ways, against the values of an independent implementation."""

import json
import re

import pandas as pd
import pytest

from tests.support import one_quick

READ = (
    "clean column-added compact-dates dated-folders ids-with-point-zero json-nested-numbers nanoseconds "
    "parquet-uuid recipient-array recipient-text resent-events subfolders text-partitions wider-type workbook zstd"
)
REFUSED = {
    "column-renamed": r"2026-03-0[1-3].parquet has rows for this job, but not the column 'secs'",
    "empty-file": "part-0.parquet has no bytes",
    "hudi-folder": "is a Hudi table",
    "json-one-line": r"2026-03-0\d.json: line \d+ is not one JSON object",
}
WARNED = {
    "ids-in-upper-case": ("id_mismatch", "lower(column)"),
    "recipient-text": ("id_mismatch", "target_separator"),
    "mixed-epoch-units": ("time_unit", "time_unit"),
}


@pytest.mark.parametrize("name", one_quick(READ.split()))
def test_it_gives_the_clean_result(spark, shared, cli, name):
    flags = ["--set", "dyads.target_separator=;"] if name == "recipient-text" else []
    code, out, err = cli("run", shared / "inputs" / name / "job.yaml", "--format", "json", *flags)
    assert code == 0, err
    expected = pd.read_csv(shared / "inputs" / "expected.csv")
    found = pd.DataFrame(json.loads(out)["results"])[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=0, check_dtype=False)
    assert "id_mismatch" not in out


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.slow
def test_it_is_refused(spark, shared, cli, name):
    code, _, err = cli("run", shared / "inputs" / name / "job.yaml")
    assert code == 2 and re.search(REFUSED[name], err), err


@pytest.mark.parametrize("name", one_quick(WARNED))
@pytest.mark.slow
def test_it_is_warned_of(spark, shared, cli, name):
    code, out, err = cli("run", shared / "inputs" / name / "job.yaml", "--format", "json")
    warnings = {warning["code"]: warning["message"] for warning in json.loads(out)["diagnostics"]["warnings"]}
    assert code == 0 and WARNED[name][1] in warnings[WARNED[name][0]]
    assert "abcd" not in out.lower() and ("ABCD" in err) == (name == "ids-in-upper-case")
