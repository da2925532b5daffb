import json
import re
import shutil
from dataclasses import replace

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.inference.decisions import decide
from dyadspark.report.checks import run_checks
from dyadspark.report.effects import Effects
from dyadspark.report.forest import Entry, Forest
from dyadspark.report.formats import as_csv, percent
from dyadspark.report.history import rows_over_time
from dyadspark.report.sentences import finding
from dyadspark.spec.results import COLUMNS
from tests.support import analysis_of, analyze, random_experiment, small

NASTY = "<script>document.title='x'</script> [bold]$a_b$ {{ 7*7 }}\x1b[2J" + "w" * 60
SHOWN = ["decision", "checks", "effects", "timeline", "roles", "beyond", "segments", "history"]
FOLDED = ["findings", "readouts", "sensitivity", "degrees", "data", "assumptions", "job"]


@pytest.fixture(scope="module")
def result(spark):
    """Every section has something to show, and every name is hostile."""
    dyads, units = random_experiment(rows=2500, arms=("old", NASTY, "third"))
    dyads = dyads.assign(
        a=dyads["a"] + 987_650_000, b=dyads["b"] + 987_650_000, kind=dyads["kind"].replace("wifi", NASTY)
    )
    return analyze(
        dyads,
        units.assign(id=units["id"] + 987_650_000),
        experiment=NASTY,
        metrics={NASTY: ds.Sum("x", cap=9, guardrail=-0.5)},
        design=ds.Design(control="old", split={"old": 3, NASTY: 1, "third": 1}),
        segments=["kind"],
        readouts=["conditional/guarded", "hajek/degree_max", "ordinary"],
        explain=["roles", "beyond_pair"],
        monitor=ds.Monitor(30, "2s"),
        time="t",
        timeline="5s",
        window=ds.Window(10, 20),
        pre_window=ds.Window(0, 10),
    )


def history_of(result):
    looks = [result.to_pandas().assign(run_date=f"2026-03-0{look}", look=look) for look in (1, 2, 3)]
    return pd.concat(looks, ignore_index=True)


def sections(page):
    return re.findall(r'<(?:section|details) id="(\w+)"', page)


def test_names_stay_text_and_no_id_is_shown(result):
    page = result.to_html(history=history_of(result))
    for html in (page, result._repr_html_()):
        assert "<script" not in html and "&lt;script&gt;" in html and "{{ 7*7 }}" in html
    assert "\x1b" not in str(result) and "[bold]$a_b$" in str(result)
    assert "98765" not in json.dumps(result.diagnostics["warnings"]) + str(result)


def test_the_decision_leads_and_the_papers_readouts_come_last(result):
    page = result.to_html(history=history_of(result))
    assert sections(page) == SHOWN + FOLDED and re.findall(r'<details id="(\w+)"', page) == FOLDED
    assert "hajek" not in page.partition("<details")[0]
    for text, decision in ((str(result), "Decision for"), (result._repr_html_(), "Invalid: do not")):
        order = [text.index(words) for words in ("Look 5 of 10", decision, "Primary read-out", "receiver", "hajek")]
        assert order == sorted(order)


def test_a_section_with_nothing_to_show_is_left_out(spark):
    page = analyze(*small()).to_html()
    assert sections(page) == ["checks", "effects", *FOLDED]
    assert "Balance before" not in page and "Passed:</b> Sample ratio" in page


def test_every_warning_and_gate_fails_one_check(result):
    codes = ["srm", "spillover", "heavy_pairs", "id_mismatch", "of_a_later_release"]
    faults = {"warnings": [{"code": code, "message": code} for code in codes]}
    faults["failed_gates"] = [{"gate": "conflicted_units", "message": "Too many."}]
    assert {check.title: check.problems for check in run_checks(result.diagnostics | faults)} == {
        "Sample ratio": ["srm"],
        "One variant for each user": ["The gate conflicted_units failed. Too many."],
        "No sign of spillover": ["spillover"],
        "No few users dominate": ["heavy_pairs"],
        "Rows and files": ["id_mismatch", "of_a_later_release"],
        "Balance before the experiment": [],
    }


@pytest.mark.parametrize(
    "metric, low, high, warnings, tone",
    [
        (ds.Count(goal="increase"), 0.01, 0.03, [], "good"),
        (ds.Count(goal="decrease"), 0.01, 0.03, [], "bad"),
        (ds.Count(goal="increase"), -0.01, 0.03, [], "unclear"),
        (ds.Count(goal="increase"), 0.01, 0.03, [{"code": "srm", "message": ""}], "moved"),
        (ds.Count(), -0.03, -0.01, [], "moved"),
        (ds.Count(guardrail=0.05), -0.01, 0.03, [], "good"),
        (ds.Count(guardrail=0.02), 0.01, 0.03, [], "moved"),
        (ds.Count(guardrail=-0.005), -0.03, -0.01, [], "bad"),
    ],
)
def test_a_colour_says_good_or_bad_only_where_the_decision_does(metric, low, high, warnings, tone):
    row = dict.fromkeys(COLUMNS) | {"metric": "m", "treatment": "new", "primary": True, "effect": low + high}
    row |= {"effect_ci_lower": low, "effect_ci_upper": high}
    row |= {"rel_effect": (low + high) / 2, "rel_effect_ci_lower": low, "rel_effect_ci_upper": high}
    row["pvalue"] = 0.5 if low < 0 < high else 0.001
    found = {"alpha": 0.05, "warnings": warnings, "units": {}, "aims": {"m": metric.aim}}
    test = {"excess": low - (metric.guardrail or 0), "pvalue": 0.5 if low < (metric.guardrail or 0) < high else 0.001}
    found["guardrails"] = [test | {"metric": "m", "treatment": "new"}]
    (entry,) = (
        Effects([row], found | {"decisions": decide([row], analysis_of(metrics={"m": metric}), found)}, 0.05)
        .metrics()
        .entries
    )
    assert (entry.tone, entry.margin) == (tone, metric.guardrail)


def test_one_wild_interval_is_cut_off_and_leaves_the_axis_to_the_rest():
    spans = [(-0.01, 0.01, 0.03), (0, 0.01, 0.02), (-9, 1, 11)]
    forest = Forest([Entry("m", "", "", "", span, "unclear") for span in spans], "")
    assert forest.ticks == pytest.approx([-0.01, 0, 0.01, 0.02, 0.03])
    assert [forest.position(value) for value in (-9, -0.01, 0.01, 11)] == ["2.00%", "8.00%", "50.00%", "98.00%"]


def test_the_history_has_each_look_once_and_none_that_is_later_failed_or_a_part(result):
    this, looks = result.rows[0], history_of(result)
    again = looks[looks["look"] == 3].assign(run_date="2026-03-09", rel_effect=7.0)
    later, failed, other_plan = looks.assign(look=6), looks.assign(look=4, failed_gates="srm"), looks.assign(looks=3)
    found, _ = rows_over_time([this], pd.concat([again, looks, later, failed, other_plan]))
    effect = this["rel_effect"]
    assert [(row["look"], row["rel_effect"]) for row in found] == [(1, effect), (2, effect), (3, 7), (5, effect)]


def test_runs_with_another_definition_or_other_variants_are_left_out_with_the_reason(result):
    looks = history_of(result)
    redefined, renamed = (
        looks[looks["look"] == 1].assign(definition="other"),
        looks[looks["look"] == 2].assign(control="A"),
    )
    found, notes = rows_over_time(result.rows[:1], pd.concat([redefined, renamed, looks[looks["look"] == 3]]))
    assert [row["look"] for row in found] == [3, 5]
    assert "2026-03-01 is left out" in notes[0] and "definition" in notes[0] and "against A" in notes[1]


def test_significance_is_lost_where_the_interval_reaches_zero(spark):
    dyads, units = random_experiment()
    dyads["x"] += 20 * dyads["a"].map(units.set_index("id")["arm"]).eq("new")
    (line,) = analyze(dyads, units, alpha=0.2).diagnostics["sensitivity"]
    (row,) = analyze(dyads, units, readouts=[f"hajek/degree={line['significance_lost_at']}"]).rows
    assert row["pvalue"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    "changes, direction, words",
    [
        ({}, "up", "+2.00% (95% interval +1.00% to +3.00%), an increase."),
        ({"rel_effect_ci_lower": -0.01, "pvalue": 0.2}, "unclear", "leaves open"),
        ({"pvalue_adjusted": 0.06}, "unclear", "number of comparisons"),
        ({"estimator": "unit_total"}, "up", "does not estimate a launch"),
        ({"effect": None, "pvalue": None, "note": "why"}, "unclear", "no estimate for “new”: why."),
    ],
)
def test_a_sentence_claims_no_more_than_its_interval(changes, direction, words):
    row = dict.fromkeys(COLUMNS) | {
        "treatment": "new",
        "effect": 1,
        "rel_effect": 0.02,
        "rel_effect_se": 0.005,
        "rel_effect_ci_lower": 0.01,
        "rel_effect_ci_upper": 0.03,
        "pvalue": 0.01,
    }
    found = finding(row | changes, 0.05)
    assert found.direction == direction and words in found.sentence


def test_csv_disarms_formulas_and_keeps_negative_numbers():
    rows = [{"a": "=1", "b": " @x", "c": "-y", "d": "\t+z", "e": -1.5, "f": None}]
    assert as_csv(rows) == "a,b,c,d,e,f\n'=1,' @x,'-y,'\\t+z,-1.5,\n"


def test_a_tiny_effect_does_not_print_as_zero():
    assert percent(0.0000042) == "+0.00042%"


@pytest.mark.browser
@pytest.mark.parametrize("metrics", [1, 40])
def test_the_page_fits_a_phone_a_desk_and_paper_and_fetches_nothing(result, tmp_path, metrics):
    from playwright.sync_api import sync_playwright

    names = [NASTY, *(f"metric {index}" for index in range(1, metrics))]
    rows = [row | {"metric": name} for name in names for row in result.rows]
    result = replace(result, rows=rows)
    result.to_html(tmp_path / "report.html", history=history_of(result))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or shutil.which("google-chrome"))
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        for media, width, scheme, ground in (
            ("screen", 360, "dark", "rgb(21, 24, 28)"),
            ("screen", 1200, "light", "rgb(255, 255, 255)"),
            ("print", 720, "dark", "rgb(255, 255, 255)"),
        ):
            page.emulate_media(media=media, color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("getComputedStyle(document.body).backgroundColor") == ground
            assert page.evaluate("document.querySelector('#job pre').checkVisibility()") == (media == "print")
            assert page.locator("#decision h2").first.bounding_box()["y"] < 800
        assert page.locator("#effects .entry .span").count() == 2 * metrics
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.title().startswith("<script>")
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
