import base64
import re
import shutil
from dataclasses import replace

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.inference.decisions import decide
from dyadspark.inference.faults import CHECKS
from dyadspark.inference.faults.check import Fault
from dyadspark.report.checks import failed_checks, passed_checks
from dyadspark.report.effects import Effects
from dyadspark.report.forest import Entry, Forest
from dyadspark.report.formats import as_csv, percent
from dyadspark.report.history import rows_over_time
from dyadspark.report.sentences import direction, finding, goal_changes
from dyadspark.report.shown import shown_rows
from dyadspark.report.terminal import as_text
from dyadspark.spec.diagnostics import as_run
from dyadspark.spec.results import COLUMNS
from dyadspark.spec.warnings import WARNINGS
from tests.support import EVEN, analysis_of, analyze, one_quick, random_experiment, small, write_job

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
    result = analyze(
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
    warned = [test | {"pvalue_adjusted": 0.001} for test in result.diagnostics["spillover"]]
    return replace(result, diagnostics=result.diagnostics | {"spillover": warned})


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
    charts = "".join(base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]+)', page))
    shown = re.sub(r'base64,[^"]+', "", page) + charts + result._repr_html_() + str(result) + result.to_json()
    assert charts and not re.search(r"(?<![\d.])987,?65", shown)


@pytest.mark.slow
def test_of_many_metrics_the_goals_and_guardrails_lead_and_the_rest_are_in_a_table(spark):
    dyads, units = random_experiment()
    dyads["x"] += 500 * (dyads["a"] == 0)
    metrics = {f"m{k}": ds.Sum("x") for k in range(12)}
    metrics |= {"rail": ds.Count(guardrail=0.1), "goal": ds.Count(goal="increase")}
    result = analyze(dyads, units, metrics=metrics)
    plotted, _, rest = result.to_html().partition('id="effects"')[2].partition('id="others"')
    assert re.findall(r"<strong>(\w+)</strong>", plotted) == ["goal", "rail"]
    assert re.findall(r"<td>(\w+) <small>", rest.partition("</table>")[0]) == list(metrics)[:12]
    assert str(result).count("Warning: A few users carry") == 3 and "heavy_pairs also holds for 9 more: 'm3'" in str(
        result
    )


def test_the_decision_leads_and_the_papers_readouts_come_last(result):
    page = result.to_html(history=history_of(result))
    assert sections(page) == SHOWN + FOLDED and re.findall(r'<details id="(\w+)"', page) == FOLDED
    assert "hajek" not in page.partition("<details id")[0]
    for text in (as_text(result, "", everything=True), result._repr_html_()):
        words = (
            "Look 5 of 10",
            "Invalid for",
            "do not fit",
            "would have decided",
            "Primary read-out",
            "receiver",
            "hajek",
        )
        assert sorted(words, key=text.index) == list(words)
    assert (
        "hajek" not in str(result) and "receiver" in str(result) and "other read-outs, use to_pandas()" in str(result)
    )


def test_a_section_with_nothing_to_show_is_left_out(spark):
    page = analyze(*small()).to_html()
    assert sections(page) == ["checks", "effects", *FOLDED]
    assert "beforehand" not in page and "<li>The variants have their planned shares" in page


FAILS = {
    "planned shares": "srm segment_srm empty_arm nobody_exposed",
    "in two variants": "conflicted_units",
    "differed before": "pre_period_imbalance exposure_imbalance pre_period_exposed",
    "changes over time": "effect_changes",
    "between segments": "segments_differ",
    "beyond the pair": "spillover harm_on_pairs",
    "A few users": "heavy_pairs few_clusters",
    "what you meant": "engine_may_differ mde_too_large of_another_release fanned_out definition_changed "
    "span_before_window outside_rows redefined",
    "draws users": "pulled_in",
    "data is missing": "null_unit null_id null_time time_unit duplicates_differ no_data empty_pre_window "
    "incomplete_data late_data id_mismatch placeholder_id skipped_files unassigned_rows "
    "null_values lost_values repeated_rows no_values overflow",
}


@pytest.mark.parametrize("code", sorted({*WARNINGS, *CHECKS, "of_another_release"}))
def test_every_warning_and_gate_fails_its_own_check_and_no_other(result, code):
    (heading,) = (heading for heading, codes in FAILS.items() if code in codes.split())
    sharp = [test | {"has_power": True} for test in result.diagnostics["spillover"]]
    clean = result.diagnostics | {"warnings": [], "failed_gates": [], "spillover": sharp}
    faults = (
        {"warnings": [{"code": code, "message": "Words."}]},
        {"failed_gates": [{"gate": code, "message": "Words."}]},
    )
    for found in (clean | fault for fault in faults):
        ((check, (message,)),) = failed_checks(found).items()
        assert heading in check.if_failed and message.endswith("Words.")
        assert set(passed_checks(found)) == set(passed_checks(clean)) - {check}
    assert len(passed_checks(clean)) == 8
    assert len(passed_checks(clean | {"spillover": [test | {"has_power": False} for test in sharp]})) == 7


@pytest.mark.parametrize(
    "metric, low, high, faults, tone",
    [
        (ds.Count(goal="increase"), 0.01, 0.03, [], "good"),
        (ds.Count(goal="decrease"), 0.01, 0.03, [], "bad"),
        (ds.Count(goal="increase"), -0.01, 0.03, [], "unclear"),
        (ds.Count(goal="increase"), 0.01, 0.03, [Fault(CHECKS["srm"], {"code": "srm", "message": ""})], "moved"),
        (ds.Count(), -0.03, -0.01, [], "moved"),
        (ds.Count(guardrail=0.05), -0.01, 0.03, [], "unclear"),
        (ds.Count(guardrail=0.02), 0.01, 0.03, [], "moved"),
        (ds.Count(guardrail=-0.005), -0.03, -0.01, [], "bad"),
    ],
)
def test_a_colour_says_good_or_bad_only_where_the_decision_does(metric, low, high, faults, tone):
    row = dict.fromkeys(COLUMNS) | {
        "metric": "m",
        "treatment": "new",
        "primary": True,
        "effect": low + high,
        "per": "user",
    }
    row |= {"effect_ci_lower": low, "effect_ci_upper": high}
    row |= {"rel_effect": (low + high) / 2, "rel_effect_ci_lower": low, "rel_effect_ci_upper": high}
    row |= {"pvalue": 0.5 if low < 0 < high else 0.001, "treatment_mean": 1, "effect_se": (high - low) / 2}
    found = as_run({"alpha": 0.05, "warnings": [], "units": {"old": 9, "new": 9}, "aims": {"m": metric.aim}})
    test = {"excess": low - (metric.guardrail or 0), "pvalue": 0.5 if low < (metric.guardrail or 0) < high else 0.001}
    found["guardrails"] = [test | {"metric": "m", "treatment": "new"}]
    (entry,) = (
        Effects([row], found | {"decisions": decide([row], analysis_of(metrics={"m": metric}), found, faults)}, 0.05)
        .metrics()
        .entries
    )
    assert (entry.tone, entry.margin) == (tone, metric.guardrail)


def test_a_segment_is_coloured_only_where_it_differs_from_the_whole():
    def row(segment, low, high):
        figures = {"rel_effect": (low + high) / 2, "rel_effect_ci_lower": low, "rel_effect_ci_upper": high}
        return dict.fromkeys(COLUMNS) | figures | {"segment": segment, "primary": True, "treatment": "", "per": "user"}

    rows = [row(None, 0.08, 0.12), row("clear", 0.06, 0.14), row("unclear", -0.1, 0.3), row("differs", -0.02, 0.02)]
    tests = [
        {"metric": None, "treatment": "", "segment": segment, "pvalue": 0.001, "pvalue_adjusted": adjusted}
        for segment, adjusted in (("clear", 0.011), ("differs", 0.009))
    ]
    entries = Effects(rows, {"units": {}, "differences": tests}, 0.05).segments().entries
    assert [entry.tone for entry in entries] == ["unclear", "unclear", "moved"]


@pytest.mark.parametrize("pvalue", [0.3701, 0.0012])
def test_the_size_beyond_the_pair_shows_only_where_the_test_warns_and_with_its_p(result, pvalue):
    tests = [test | {"pvalue_adjusted": pvalue} for test in result.diagnostics["spillover"]]
    result = replace(result, diagnostics=result.diagnostics | {"spillover": tests})
    lines = [line for line in str(result).splitlines() if " beyond_pair " in line]
    assert ("beyond" in sections(result.to_html())) == bool(lines) == (pvalue < 0.01)
    assert all("0.0012" in line for line in lines)


@pytest.mark.parametrize("cluster", one_quick([None, "team"]))
@pytest.mark.slow
def test_means_are_shown_for_a_launch_and_per_user_of_a_segment(spark, cluster):
    """Everyone sends one row of 2 to everyone else, and a quarter of all users are enrolled."""
    units = pd.DataFrame({"id": range(32), "arm": ["old", "new"] * 16, "os": ["web"] * 12 + ["ios"] * 20})
    dyads = pd.DataFrame([(a, b, 2) for a in range(32) for b in range(32) if a != b], columns=["a", "b", "x"])
    metrics = {"x": ds.Sum("x"), "n": ds.Count(), "size": ds.Ratio("x", "n")}
    design = replace(EVEN, traffic=0.25, cluster=cluster)
    options = {"metrics": metrics, "design": design, "unit_segments": ["os"], "readouts": ["conditional/guarded"]}
    result = analyze(dyads, units.assign(team=units["id"] % 16), **options)
    shown = {(row["metric"], row["segment"]): (row["control_mean"], row["per"]) for row in shown_rows(result)}
    sent = 2 * (1 + 30 * 4) if cluster else 2 * 31 * 4  # a partner in the same cluster is always enrolled
    assert shown["x", None] == (pytest.approx(sent), "per user") and shown["size", None] == (pytest.approx(2), "x / n")
    assert [shown["x", f"source.os={os}"] for os in ("web", "ios")] == [(pytest.approx(sent), "per such user")] * 2
    assert result.rows[0]["control_mean"] == pytest.approx(sent if cluster else 62)


def test_a_narrow_interval_gets_an_axis_of_its_own_beside_a_wide_one():
    spans = {"narrow": (0.001, 0.002, 0.003), "alike": (-0.004, 0, 0.004), "wide": (-0.4, 0.1, 0.6)}
    panels = Forest([Entry(name, "", "", "", span, "unclear") for name, span in spans.items()], "").panels
    assert [(len(panel.entries), panel.ticks[-1]) for panel in panels] == [(2, 0.004), (1, 1)]


def test_a_margin_far_from_a_narrow_interval_is_on_the_chart():
    entry = replace(Entry("narrow", "", "", "", (-0.003, -0.002, -0.001), "unclear"), margin=-0.05)
    (panel,) = Forest([entry], "").panels
    assert panel.ticks[0] <= -0.05


def test_the_plot_has_each_effect_beside_its_timeline(result):
    figure, row = result.plot(), result.rows[0]
    effects, timeline = figure.axes[:2]
    assert len(figure.axes) == 4 and figure._repr_png_().startswith(b"\x89PNG")
    assert list(effects.lines[0].get_xdata()) == [row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]]
    periods = [each["rel_effect"] for each in result.rows if each["period"] and each["treatment"] == row["treatment"]]
    assert periods in [list(line.get_ydata()) for line in timeline.lines]
    assert [each["decision"] for each in result.decisions] == ["invalid"] * 2


@pytest.mark.slow
def test_a_teams_page_shows_the_guardrail_behind_a_stop(spark):
    dyads, units = random_experiment(rows=3000)
    treated = units["id"][units["arm"] == "new"]
    dyads["spam"] = dyads["t"] * (1 + 20 * (dyads["a"].isin(treated) & dyads["b"].isin(treated)))
    metrics = {"rows": ds.Count(goal="increase"), "spam": ds.Sum("spam"), "x": ds.Sum("x", guardrail="900%")}
    metrics["rate"] = ds.Ratio("spam", "rows", guardrail=0.1)
    result = analyze(dyads, units, metrics=metrics, readouts=["conditional/linearized"])
    assert [name for name, _ in goal_changes(result)] == ["rows", "rate (guardrail breached)"]


@pytest.mark.slow
def test_a_warning_that_fails_a_gate_is_said_once(spark, tmp_path, cli):
    window = {"dyads": {"time": "x"}, "window": {"start": 100, "end": 200}}
    job = write_job(tmp_path, metrics={"x": {"sum": "x", "goal": "increase"}}, gates={"no_data": True}, **window)
    code, out, _ = cli("run", job, "--html", tmp_path / "page.html")
    for text in (out, (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert code == 3 and " ".join(text.split()).count("Their times look like") == 1


def test_the_dates_are_those_that_have_data(spark):
    dyads, units = small()
    result = analyze(dyads.assign(t="2026-03-02"), units, time="t", window=ds.Window("2026-03-01", "2026-03-08"))
    assert "Data from 2026-03-01 through 2026-03-07 (UTC)." in str(result)


def test_one_wild_interval_is_cut_off_and_leaves_the_axis_to_the_rest():
    spans = [(-0.01, 0.01, 0.03), (0, 0.01, 0.02), (-9, 1, 11)]
    forest = Forest([Entry("m", "", "", "", span, "unclear") for span in spans], "")
    assert forest.ticks == pytest.approx([-0.01, 0, 0.01, 0.02, 0.03])
    assert [forest.position(value) for value in (-9, -0.01, 0.01, 11)] == ["2.00%", "8.00%", "50.00%", "98.00%"]


def test_the_history_has_each_look_once_and_none_that_is_later_failed_or_a_part(result):
    this, looks = result.rows[0], history_of(result)
    again = looks[looks["look"] == 3].assign(run_date="2026-03-09", rel_effect=7.0)
    later, failed, other_plan = looks.assign(look=6), looks.assign(look=4, failed_gates="srm"), looks.assign(looks=3)
    found, _ = rows_over_time([this], pd.concat([again, looks, later, failed, other_plan]), {})
    effect = this["rel_effect"]
    assert [(row["look"], row["rel_effect"]) for row in found] == [(1, effect), (2, effect), (3, 7), (5, effect)]


def test_runs_with_another_definition_or_other_variants_are_left_out_with_the_reason(result):
    looks = history_of(result)
    redefined, renamed = (
        looks[looks["look"] == 1].assign(definition="other"),
        looks[looks["look"] == 2].assign(control="A"),
    )
    found, notes = rows_over_time(result.rows[:1], pd.concat([redefined, renamed, looks[looks["look"] == 3]]), {})
    assert [row["look"] for row in found] == [3, 5]
    assert "2026-03-01 is left out" in notes[0] and "definition" in notes[0] and "against A" in notes[1]


def test_significance_is_lost_where_the_interval_reaches_zero(spark):
    dyads, units = random_experiment()
    dyads["x"] += 20 * dyads["a"].map(units.set_index("id")["arm"]).eq("new")
    (line,) = analyze(dyads, units, alpha=0.2).diagnostics["sensitivity"]
    (row,) = analyze(dyads, units, readouts=[f"hajek/degree={line['significance_lost_at']}"]).rows
    assert row["pvalue"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    "changes, way, words",
    [
        ({}, "up", "+2.00% (95% interval +1.00% to +3.00%), an increase."),
        ({"rel_effect_ci_lower": -0.01, "pvalue": 0.2}, "unclear", "leaves open"),
        ({"pvalue_adjusted": 0.06}, "unclear", "number of comparisons"),
        ({"estimator": "unit_total"}, "up", "does not estimate a launch"),
        ({"effect": None, "pvalue": None, "note": "why"}, "unclear", "no estimate for “new”: why."),
    ],
)
def test_a_sentence_claims_no_more_than_its_interval(changes, way, words):
    row = dict.fromkeys(COLUMNS) | {
        "treatment": "new",
        "effect": 1,
        "rel_effect": 0.02,
        "rel_effect_se": 0.005,
        "rel_effect_ci_lower": 0.01,
        "rel_effect_ci_upper": 0.03,
        "pvalue": 0.01,
    }
    assert direction(row | changes, 0.05) == way and words in finding(row | changes, 0.05)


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
        assert page.locator("#effects .entry .span, #others tr td.change").count() == 4 * metrics  # with the rollout
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.title().startswith("<script>")
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
