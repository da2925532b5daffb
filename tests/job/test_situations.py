"""Experiments that went wrong, against the figures of an independent implementation."""

import json
import shutil
from datetime import date

import pandas as pd
import pytest

from tests.support import some_in_ci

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
    "name, words",
    [
        ("flag-zero-one", ["is_spam = 1", "is_spam is not null"]),
        ("refund-same-id", ["159 rows", "keep: first"]),
        ("late-override", ["cap: null"]),
        ("shared-where", ["${inherited}", "replace"]),
        ("bare-margin", ["2%", "200%"]),
        ("zero-event-id", ["event_id"]),
    ],
)
def test_what_is_ambiguous_is_refused(spark, shared, cli, name, words):
    code, _, err = cli("run", shared / "situations" / name / "job.yaml")
    assert code == 2 and all(each in err for each in words), err


@pytest.mark.parametrize(
    "name, flags, code, words",
    some_in_ci(
        [
            ("stale-log", ["--date", "2026-03-15"], "incomplete_data", "its last row is from 2026-03-04"),
            ("exposure-race", [], "exposure_imbalance", "before their own exposure"),
            ("android-only", [], "outside_rows", "design.traffic"),
            ("rounded-ids", [], "outside_rows", "garbled"),
            ("hole", [], "incomplete_data", "no row from 2026-03-0"),
            ("hole", ["--set", "dyads.path=first_hour.csv"], "incomplete_data", "rows on 2026-03-14"),
            ("null-average", [], "null_values", "mean"),
            ("not-equal-null", [], "null_values", "or kind is null"),
            ("lost-targets", [], "null_id", "that users with 'new' sent"),
            ("event-renamed", [], "incomplete_data", "has no row in any variant"),
            ("one-arm-gap", [], "incomplete_data", "the users with 'new' sent no row"),
            ("doubled-day", [], "repeated_rows", "On 2026-03-"),
            ("old-clock", [], "span_before_window", "began before the window"),
            ("opted-in", [], "conflicted_units", "in two variants"),
            ("fixed-budget", [], "spillover", "with other people"),
            ("users-reached", [], "harm_on_pairs", "pairs who both have it"),
        ],
        3,
    ),
)
def test_a_fault_withholds_the_decision(run, name, flags, code, words):
    decision = run(name, *flags)[2]
    assert decision["decision"] == "invalid" and code in decision["withheld"]
    assert words in " ".join(decision["reasons"][: len(decision["withheld"])])


def test_an_accepted_fault_leaves_the_decision_to_the_figures(run):
    decision = run("lost-targets", "--set", "accept=[null_id]")[2]
    assert (decision["decision"], decision["accepted"]) == ("stop", ["null_id"])


@pytest.mark.parametrize(
    "name, job, flags, verdict",
    [
        ("fixed-delay", "job.yaml", [], "stop"),
        ("thin-tail", "job.yaml", [], "inconclusive"),
        ("overflow", "job.yaml", [], "stop"),
        ("bare-margin", "fixed.yaml", [], "stop"),
        ("null-average", "fixed.yaml", [], "stop"),
        ("late-override", "job.yaml", ["--set", "metrics.spend.cap=null"], "stop"),
        ("zero-control-guardrail", "job.yaml", ["--date", "2026-03-08"], "stop"),
        ("slow-start", "job.yaml", ["--date", "2026-03-02"], "continue"),
    ],
)
def test_the_decision_follows_the_truth(run, name, job, flags, verdict):
    assert run(name, *flags, job=job)[2]["decision"] == verdict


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


@pytest.mark.parametrize(
    "name, job, figures, verdict",
    [
        ("android-only", "fixed.yaml", {"rel_effect": -0.119784}, "stop"),
        ("flag-log", "job.yaml", {"effect": -0.038667, "effect_se": 0.135608}, "inconclusive"),
        ("rounded-ids", "fixed.yaml", {"effect": 0.124298}, "inconclusive"),
    ],
)
def test_partners_outside_are_counted(run, name, job, figures, verdict):
    (row, *_), _, decision = run(name, job=job)
    assert (row["estimator"], decision["decision"]) == ("audience", verdict)
    assert {name: row[name] for name in figures} == pytest.approx(figures, abs=1e-6)


def test_a_refund_with_its_payments_id(run):
    assert run("refund-same-id", "--set", "dyads.keep=first")[0][0]["rel_effect"] == pytest.approx(0.0906, abs=5e-5)


def test_which_segments_exist(run, shared):
    assert {row["segment"] for row in run("segment-unenrolled")[0][1:]} == {
        f"country={v}" for v in ("DK", "NA", "SE", "null")
    }
    sizes = pd.read_csv(shared / "situations" / "segment-many" / "users.csv", keep_default_na=False)[
        "country"
    ].value_counts()
    names = {row["segment"] for row in run("segment-many")[0][1:]}
    assert names == {f"source.country={name}" for name in (*sizes[sizes >= 10].index, "(other)")}


def test_a_chargeback(run):
    assert "cap: [-200, 200]" in run("cap-negative")[1]["heavy_pairs"]
    assert run("cap-negative", "--set", "metrics.net.cap=[-200, 200]")[0][0]["effect"] == pytest.approx(
        5.81853, abs=1e-5
    )


def test_a_pre_period_that_was_exposed(run):
    rows, warnings, _ = run("moved-start")
    assert not rows[0]["cuped"] and "2026-03-01" in warnings["pre_period_exposed"]
    rows, _, decision = run("moved-start", "--set", "pre_window={start: 2026-02-22, end: 2026-03-01}")
    assert (
        rows[0]["cuped"]
        and rows[0]["rel_effect_ci_lower"] < 0.4 < rows[0]["rel_effect_ci_upper"]
        and decision["decision"] == "ship"
    )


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


def test_a_fault_between_old_and_new_clients(run, shared, cli):
    assert run("rollout-fault", "--set", "analysis.rollout=none")[2]["decision"] == "ship"
    printed = json.loads(cli("run", shared / "situations/rollout-fault/job.yaml", "--format=json")[1])
    (row,), (decision,) = (r for r in printed["results"] if r["part"]), printed["diagnostics"]["decisions"]
    assert (row["control_mean"], row["effect"]) == pytest.approx((0.107702, 0.304687), abs=1e-6)
    assert decision["decision"] == "stop" and "during the rollout" in decision["reasons"][1]


def test_a_filter_that_keeps_the_teams(run):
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


def test_one_variants_late_uploads(run, tmp_path):
    assert run("late-data", "--date", "2026-03-05", "--output", tmp_path)[2]["withheld"] == ["incomplete_data"]
    _, warnings, decision = run("late-data", "--date=2026-03-07", "--output", tmp_path, "--set=dyads.path=later.csv")
    assert "late_data" in decision["withheld"] and "dyads.late: 2d" in warnings["late_data"]
    rows, _, decision = run("late-data", "--date", "2026-03-05", "--set", "dyads.late=2d")
    assert (rows[0]["look"], decision["decision"]) == (2, "continue")


def test_percentiles_among_zeros_and_timeouts(run):
    assert [(row["control_mean"], row["treatment_mean"]) for row in run("median-zeros")[0]] == [(0, 0), (30000, 30000)]


def test_bits_beyond_32(run):
    (row,) = run("overflow")[0]
    assert row["rel_effect_ci_lower"] < 0.7 < row["rel_effect_ci_upper"]


def test_a_price_whose_revenue_is_capped(run):
    rows, _, decision = run("capped-part")
    assert abs(rows[-1]["rel_effect"]) < 0.02 and decision["metrics"] == {"per_payment": "holds"}


def test_workspaces_that_gain_members(spark, shared, cli):
    rows = json.loads(cli("run", shared / "situations/more-seats/job.yaml", "--format=json")[1])["results"]
    (added,) = (row for row in rows if row["part"] == "cluster_size")
    assert added["rel_effect"] == pytest.approx(0.2)
    assert [row["pvalue"] > 0.05 for row in rows if row["primary"] and not row["part"]] == [True, True]


def test_conversions_that_only_come_sooner(run):
    (row,), _, decision = run("sooner-not-more", "--date", "2026-03-04")
    assert decision["decision"] == "continue" and "no user who counts yet; 3,054 of 3,055" in row["note"]


def test_a_stop_is_not_forgotten(run, tmp_path):
    assert run("forgotten-stop", "--date", "2026-03-15")[2]["decision"] == "ship"
    days = ("2026-03-03", "2026-03-15")
    assert [run("forgotten-stop", "--date", day, "--output", tmp_path)[2]["decision"] for day in days] == ["stop"] * 2


def test_a_half_loaded_table_does_not_end_its_job(spark, shared, cli, tmp_path):
    folder = shutil.copytree(shared / "situations/half-loaded", tmp_path / "jobs", copy_function=shutil.copyfile)
    flags = ("run", folder, "--output", tmp_path / "out", "--format=json")
    (found,) = json.loads(cli(*flags, "--date", "2026-03-15")[1])["runs"]
    assert found["diagnostics"]["decisions"][0]["withheld"] == ["incomplete_data"]
    shutil.copyfile(folder / "all.csv", folder / "events.csv")
    (found,) = json.loads(cli(*flags, "--date", "2026-03-16")[1])["runs"]
    assert found["state"] != "ended" and found["results"][0]["rel_effect"] < 0


def test_quiet_weekends(run):
    _, warnings, decision = run("quiet-weekends")
    assert not warnings and decision["decision"] != "invalid"


def test_a_ship_says_what_it_assumes(spark, shared, cli):
    out = cli("run", shared / "situations/queue/job.yaml")[1]
    assert "such as a queue" in " ".join(out[: out.index("control")].split()) and "No sign" not in out
