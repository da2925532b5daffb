"""Experiments that went wrong, against the figures of an independent implementation."""

import json

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def run(spark, shared, cli):
    def found(name, *flags, job="job.yaml"):
        code, out, err = cli("run", shared / "situations" / name / job, "--format", "json", *flags)
        assert code in (0, 3), err
        printed = json.loads(out)
        rows = [row for row in printed["results"] if row["primary"]]
        warnings = {warning["code"]: warning["message"] for warning in printed["diagnostics"]["warnings"]}
        return rows, warnings, next(iter(printed["diagnostics"]["decisions"]), None)

    return found


@pytest.mark.parametrize(
    "name, flags",
    [
        ("flag-also-segment", []),
        ("flag-added-later", []),
        ("flag-zero-one", ["--set", "metrics.spam.count=is_spam = 1"]),
    ],
)
def test_a_flag_counts_where_it_is_set(run, name, flags):
    rows, _, decision = run(name, *flags)
    assert (rows[0]["control_mean"], rows[0]["effect"]) == pytest.approx((0.351832, 0.896419), abs=1e-6)
    assert decision["decision"] == "stop"


def test_a_count_of_zeros_and_ones(run):
    assert "is_spam = 1" in run("flag-zero-one")[1]["counts_every_row"]


def test_a_refund_with_its_payments_id(run):
    rows, warnings, _ = run("refund-same-id")
    assert rows[0]["rel_effect"] == pytest.approx(0.0906, abs=5e-5) and "duplicates_differ" in warnings


def test_which_segments_exist(run):
    assert {row["segment"] for row in run("segment-unenrolled")[0][1:]} == {
        f"country={v}" for v in ("DK", "NA", "SE", "null")
    }
    names = [row["segment"] for row in run("segment-many")[0][1:]]
    assert len(names) == 50 and "source.country=(other)" in names


def test_a_chargeback(run):
    assert "cap: [-200, 200]" in run("cap-negative")[1]["heavy_pairs"]
    assert run("cap-negative", "--set", "metrics.net.cap=[-200, 200]")[0][0]["effect"] == pytest.approx(
        5.81853, abs=1e-5
    )
