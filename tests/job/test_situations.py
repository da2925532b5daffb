"""Experiments that went wrong, against the figures of an independent implementation."""

import json
import shutil
from datetime import date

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


@pytest.mark.parametrize(
    "name, flags, code",
    [
        ("stale-log", ["--date", "2026-03-15"], "incomplete_data"),
        ("moved-start", [], "pre_period_exposed"),
        ("exposure-race", [], "exposure_imbalance"),
    ],
)
def test_a_decision_on_doubtful_data_has_its_caution(run, name, flags, code):
    assert code in [caution["code"] for caution in run(name, *flags)[2]["cautions"]]


def test_harm_that_only_the_treatment_has(run):
    assert run("zero-control-guardrail", "--date", "2026-03-08")[2]["decision"] == "stop"


@pytest.mark.skipif(date.today() < date(2026, 12, 21), reason="its third look is still to come")
def test_a_window_that_ends_in_the_future(run):
    rows, _, decision = run("planned-end", "--date", "2026-12-21")
    assert (rows[0]["look"], rows[0]["looks"], decision["decision"]) == (3, 14, "continue")


def test_an_earlier_experiment_in_the_same_log(run):
    where = run("rerandomised")[1]["conflicted_units"].partition("assignments.where: ")[2]
    assert run("rerandomised", "--set", f"assignments.where={where}")[0][0]["effect"] == pytest.approx(
        0.343865, abs=1e-6
    )


def test_a_split_that_changed_in_a_ramp(run):
    rows, warnings, _ = run(
        "three-arm-ramp", "--set", "design.split={1: {old: 8, a: 1, b: 1}, 2: {old: 1, a: 1, b: 1}}"
    )
    assert [row["effect"] for row in rows] == pytest.approx([-0.109203, -0.438523], abs=1e-6) and "srm" not in warnings


def test_a_metric_that_was_redefined(run, tmp_path):
    for day in (5, 7, 9):
        run("definition-changed", "--date", f"2026-03-0{day}", "--output", tmp_path, job="before.yaml")
    run("definition-changed", "--date", "2026-03-10", "--output", tmp_path)
    last, before = (next(tmp_path.glob(f"reports/*/*{day}/report.html")).read_text() for day in ("10", "09"))
    assert "from 2026-03-05 to 2026-03-09 are left out for calls" in last and "The effect over time" not in last
    assert "are left out for" not in before and "The effect over time" in before


def test_marketplace(spark, shared, cli):
    job = shared / "situations" / "marketplace" / "job.yaml"
    as_one_user = ["--set=dyads.user=buyer_id", "--set=dyads.source=", "--set=dyads.target="]
    (row,) = json.loads(cli("run", job, "--format=json", *as_one_user)[1])["results"]
    assert row["effect"] == pytest.approx(0.443845, abs=1e-6)
    _, _, err = cli("run", job, "--set=assignments.path=both_sides.csv", "--set=assignments.unit=uid")
    assert "ids of two kinds of user overlap" in err


def cautions(decision):
    return {caution["code"]: caution["message"] for caution in decision["cautions"]}


def test_a_fault_between_old_and_new_clients(run, shared, cli):
    assert run("rollout-fault", "--set", "analysis.rollout=none")[2]["decision"] == "ship"
    printed = json.loads(cli("run", shared / "situations/rollout-fault/job.yaml", "--format=json")[1])
    (row,), (decision,) = (r for r in printed["results"] if r["part"]), printed["diagnostics"]["decisions"]
    assert (row["control_mean"], row["effect"]) == pytest.approx((0.107702, 0.304687), abs=1e-6)
    assert decision["decision"] == "stop" and "during the rollout" in decision["reasons"][1]


def test_a_redefined_metric_that_keeps_the_teams_cap(run):
    assert "cap: null" in cautions(run("late-override")[2])["inherited_setting"]
    _, warnings, decision = run("late-override", "--set", "metrics.spend.cap=null")
    assert decision["decision"] == "stop" and "inherited_setting" not in warnings


def test_a_filter_that_replaces_the_teams(run):
    assert "team.yaml" in cautions(run("shared-where")[2])["filter_replaced"]
    rows, warnings, _ = run("shared-where", job="fixed.yaml")
    assert rows[0]["pvalue"] > 0.05 and not warnings


def test_dates_count_from_the_day_of_exposure(run):
    rows, warnings, decision = run("day-zero")
    assert (rows[0]["effect"], decision["decision"]) == (pytest.approx(3.25333, abs=1e-5), "stop")
    assert "exposure_imbalance" not in warnings


def test_a_share_of_a_segments_users(run, shared, cli):
    assert run("segment-share")[0][2]["rel_effect"] == pytest.approx(-0.162172, abs=1e-6)
    assert "0.9799" in cli("run", shared / "situations/segment-share/job.yaml")[1]


def test_an_ended_job_keeps_its_stop_after_a_purge(spark, shared, cli, tmp_path):
    folder = shutil.copytree(shared / "situations/ended", tmp_path / "jobs", copy_function=shutil.copyfile)
    flags = ("run", folder, "--output", tmp_path / "out", "--format=json")
    cli(*flags, "--date", "2026-03-15")
    shutil.copyfile(folder / "purged.csv", folder / "events.csv")
    (found,) = json.loads(cli(*flags)[1])["runs"]
    assert (found["state"], found["diagnostics"]["decisions"][0]["decision"]) == ("ended", "stop")


def test_a_job_that_starts_next_week(spark, shared, cli):
    flags = (shared / "situations/not-started/job.yaml", "--date", "2026-03-15")
    assert [(code, "upcoming" in out) for code, out, _ in (cli("run", *flags), cli("check", *flags))] == [(0, True)] * 2


def test_a_backfill_of_a_window_with_no_end(run):
    assert run("backfill-open", "--date", "2026-03-05")[0][0]["control_mean"] == pytest.approx(0.636282, abs=1e-6)


@pytest.mark.parametrize(
    "file, words", [("events.csv", "no row from 2026-03-0"), ("first_hour.csv", "rows on 2026-03-14")]
)
def test_a_hole_and_a_thin_day(run, file, words):
    assert words in cautions(run("hole", "--set", f"dyads.path={file}")[2])["incomplete_data"]


def test_one_variants_late_uploads(run, tmp_path):
    run("late-data", "--date", "2026-03-05", "--output", tmp_path)
    message = run("late-data", "--date", "2026-03-07", "--output", tmp_path, "--set", "dyads.path=later.csv")[1][
        "late_data"
    ]
    assert "The arms differ" in message and "dyads.late: 2d" in message
    rows, _, decision = run("late-data", "--date", "2026-03-05", "--set", "dyads.late=2d")
    assert rows[0]["look"] == 2 and decision["decision"] != "stop"
