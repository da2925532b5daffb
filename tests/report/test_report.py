import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.report.formats import as_csv, percent
from dyadspark.report.sentences import finding
from dyadspark.spec.results import COLUMNS
from tests.support import analyze, random_experiment

NASTY = "<script>document.title='x'</script> [bold]$a_b$ {{ 7*7 }}\x1b[2J" + "w" * 60
SECTIONS = [
    "checks",
    "findings",
    "effects",
    "readouts",
    "sensitivity",
    "history",
    "data",
    "assumptions",
    "job",
]


@pytest.fixture(scope="module")
def result(spark):
    dyads, units = random_experiment(arms=("old", NASTY))
    dyads = dyads.assign(
        a=dyads["a"] + 987_650_000, b=dyads["b"] + 987_650_000, kind=dyads["kind"].replace("wifi", NASTY)
    )
    return analyze(
        dyads,
        units.assign(id=units["id"] + 987_650_000),
        experiment=NASTY,
        metrics={NASTY: ds.Sum("x", cap=9)},
        design=ds.Design(control="old", split={"old": 3, NASTY: 1}),
        segments=["kind"],
        readouts=["conditional/guarded", "hajek/degree_max", "unit_total"],
    )


def history_of(result):
    days = [result.to_pandas().assign(run_date=f"2026-03-0{day}") for day in (1, 2, 3)]
    return pd.concat(days, ignore_index=True)


def test_names_stay_text_and_no_id_is_shown(result):
    page = result.to_html(history=history_of(result))
    for html in (page, result._repr_html_()):
        assert "<script" not in html and "&lt;script&gt;" in html and "{{ 7*7 }}" in html
    assert "\x1b" not in str(result) and "[bold]$a_b$" in str(result)
    assert "98765" not in json.dumps(result.diagnostics["warnings"]) + str(result)
    assert [page.index(f'id="{name}"') for name in SECTIONS] == sorted(page.index(f'id="{name}"') for name in SECTIONS)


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
    lines = [line | {"metric": name} for name in names for line in result.diagnostics["sensitivity"]]
    rows = [row | {"metric": name} for name in names for row in result.rows]
    result = replace(result, rows=rows, diagnostics=result.diagnostics | {"sensitivity": lines})
    result.to_html(tmp_path / "report.html", history=history_of(result))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or shutil.which("google-chrome"))
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        for media, width in (("screen", 360), ("screen", 1200), ("print", 720)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".finding").count() == metrics
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length") == 2 * metrics + 2
        assert page.title().startswith("<script>")
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
