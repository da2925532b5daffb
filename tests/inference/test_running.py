"""The relative interval, looks and decisions, none of which needs an engine."""

from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.stats import norm

import dyadspark as ds
from dyadspark.inference.decisions import decide
from dyadspark.inference.faults import CHECKS
from dyadspark.inference.faults.check import Fault
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.inference.relative import fieller
from dyadspark.moments.network import Nodes, Pairing
from dyadspark.report.sentences import direction, finding
from dyadspark.spec.diagnostics import as_run
from dyadspark.spec.options import FaultCode
from dyadspark.spec.results import COLUMNS
from dyadspark.studies.exposure import RULES, Messages, exposure
from dyadspark.studies.simulate import Settings
from tests.support import (
    COMPARATORS,
    EVEN,
    OURS,
    PAPERS,
    InMemory,
    analysis_of,
    network_of,
    random_experiment,
)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.floats(-2, 4), st.floats(0.001, 0.5), st.sampled_from([-1, 1]))
def test_the_interval_the_pvalue_the_colour_and_the_sentence_agree(seed, lift, alpha, sign):
    rng = np.random.default_rng(seed)
    ends, arm_of = rng.integers(0, 40, (150, 2)), rng.permutation(np.arange(40) % 2)
    values = sign * rng.normal(1, rng.uniform(0.1, 3), 150) * (1 + lift * arm_of[ends].all(axis=1))
    network = network_of(np.column_stack([ends, values, rng.random(150)]), 40)
    metrics = {"x": ds.Sum("x"), "y": ds.Sum("y"), "r": ds.Ratio("x", "y")}
    for row in InMemory(OURS + PAPERS + COMPARATORS, metrics=metrics, alpha=alpha).rows(
        network, Nodes.alike(40, [0.5, 0.5]), arm_of
    ):
        scale = "effect" if row["rel_effect_ci_lower"] is None else "rel_effect"
        low, high, said = row[f"{scale}_ci_lower"], row[f"{scale}_ci_upper"], finding(row, alpha)
        assert low <= row[scale] <= high and (scale == "rel_effect" or row["note"])
        assert (low > 0, high < 0) == (direction(row, alpha) == "up", direction(row, alpha) == "down")
        assert (low <= 0 <= high) == (row["pvalue"] >= alpha) == ("leaves open" in said)


@pytest.mark.parametrize("control, treatment", [(4, 6), (-4, -3), (4, -1)])
def test_fiellers_ends_solve_its_equation(control, treatment):
    def gap(ratio):
        return (treatment - ratio * control) ** 2 - 1.96**2 * (0.5 + ratio**2 * 0.8)

    roots = [optimize.brentq(gap, treatment / control, far) for far in (-100, 100)]
    assert fieller(control, treatment - control, 0.8, 0.5, 1.96) == pytest.approx(
        sorted(np.sign(control) * (np.array(roots) - 1))
    )
    assert fieller(control, treatment - control, 4.2, 0.5, 1.96) is None


def test_ordinary_is_scipys_welch_test_on_what_each_user_sent():
    dyads, units = random_experiment(users=2000, rows=9000)
    design = ds.Design(control="old", split={"old": 3, "new": 2})  # not the sizes that came about
    (row,) = InMemory(["ordinary/welch"], design).rows_of_frames(dyads, units, dyads[["x"]])
    kept = dyads[(dyads[["a", "b"]].max(axis=1) < 2000) & (dyads["a"] != dyads["b"])]
    sent = units["id"].map(kept.groupby("a")["x"].sum()).fillna(0)
    test = stats.ttest_ind(sent[units["arm"] == "new"], sent[units["arm"] == "old"], equal_var=False)
    assert (row["control_mean"], row["effect"] / row["effect_se"]) == pytest.approx(
        (sent[units["arm"] == "old"].mean(), test.statistic)
    )
    assert row["pvalue"] == pytest.approx(test.pvalue, abs=1e-3)


def monitored(end, start="2026-03-01", until="2026-03-15", every="1d", zone=None):
    window, monitor = ds.Window(start, end, zone), ds.Monitor(until, every)
    return analysis_of(design=EVEN, metrics={"n": ds.Count()}, time="t", window=window, monitor=monitor)


@pytest.mark.parametrize(
    "end, look, z, shown",
    [
        ("2026-03-02", 1, 3.36, "2026-03-02 UTC"),
        ("2026-03-08 23:59", 7, 3.36, "2026-03-08 UTC"),
        ("2026-03-15", 14, 2.05, "2026-03-15 UTC"),
        ("2026-06-01", 14, 2.05, "2026-03-15 UTC"),
    ],
)
def test_a_run_reports_the_latest_look_that_is_complete(end, look, z, shown):
    found = monitored(end).look
    assert (found.number, found.count, found.end) == (look, 14, shown)
    assert stats.norm.isf(found.alpha / 2) == pytest.approx(z, abs=0.005)


def test_the_looks_spend_alpha_and_keep_to_midnight_as_clocks_change():
    looks = monitored("2026-04-01", "2026-03-27", "2026-04-01", timedelta(days=2), "Europe/Paris").looks
    assert [look.end.split()[:-1] for look in looks] == [["2026-03-29"], ["2026-03-31"], ["2026-04-01"]]
    assert sum(look.alpha for look in looks) == pytest.approx(0.05)
    assert monitored("2026-03-15", every="4w").level == 0.05


@pytest.mark.slow
def test_fourteen_monitored_looks_find_nothing_in_95_percent_of_draws():
    rng, users, plain = np.random.default_rng(0), 1000, InMemory(["conditional/guarded"])
    messages, looks = Messages.draw(users, rng), monitored("2026-03-15").looks
    pairing, nodes = Pairing(messages.source, messages.target, users), Nodes.alike(users, [0.5, 0.5])
    networks = [pairing.network(1.0 * (messages.time[:, None] < look.number / 7 - 1)) for look in looks]
    pvalues = np.array(
        [[plain.rows(n, nodes, z)[0]["pvalue"] for n in networks] for z in rng.integers(0, 2, (600, users))]
    )
    assert (pvalues < [look.alpha for look in looks]).any(axis=1).mean() <= 0.05
    assert (pvalues < 0.05).any(axis=1).mean() > 0.1


@pytest.mark.slow
def test_with_everyone_listed_partners_who_are_pulled_in_bring_no_bias():
    table = exposure(Settings(repeats=40), users=4000).table.set_index(["pull", "readout"]).loc[0.2]
    errors = table["estimate"] / table["estimate_mc_error"]
    assert abs(errors[RULES[0]]) < 2.5 and errors[RULES[1]] > 5 and errors[RULES[2]] > 5


def goal_row(effect, pvalue):
    return {"effect": effect, "pvalue": pvalue, "effect_se": 1 / norm.isf(pvalue / 2), "treatment_mean": 10 + effect}


WINS, LOSES, FLAT = goal_row(1, 0.002), goal_row(-1, 0.002), goal_row(1, 0.3)
SAFE, UNSURE, HARM = (
    {"excess": excess, "pvalue": p, "se": 1 / norm.isf(p / 2)} for excess, p in ((-1, 0.002), (-1, 0.3), (1, 0.002))
)


def watched(day, ship_from=None, every="1d"):
    return {"window": ds.Window("2026-03-01", day), "monitor": ds.Monitor("2026-03-15", every, ship_from)}


def fault(code, *factors, **about):
    return Fault(CHECKS[code], {"code": code, "message": f"About {code}."} | about, factors)


def decided(
    goal=None, guardrail=None, margin=0.02, treatments=("new",), moved=FLAT, job=None, faults=(), past=NO_PAST, **found
):
    base = dict.fromkeys(COLUMNS) | {"primary": True, "note": "why", "effect_ci_lower": -1, "effect_ci_upper": 2}
    given = {name: row for name, row in (("g", goal), ("r", None if guardrail is None else moved)) if row}
    rows = [base | row | {"metric": name, "treatment": t} for name, row in given.items() for t in treatments]
    rows += [row | LOSES | other for row in rows for other in ({"segment": "os=x"}, {"primary": False})]
    metrics = {"g": ds.Count(goal="increase"), "r": ds.Count(guardrail=margin), "other": ds.Count()}
    tests = [guardrail | {"metric": "r", "treatment": t} for t in treatments if guardrail]
    analysis = analysis_of(metrics=metrics, time="t", **job or {})
    known = {"units": dict.fromkeys(["old", *treatments]), "monitor": analysis.describe_look(), "warnings": []}
    return decide(rows, analysis, as_run({**known, "guardrails": tests, **found}), faults, past)[0]


@pytest.mark.parametrize(
    "arguments, expected",
    [
        ({"goal": WINS, "guardrail": SAFE}, "ship"),
        ({"guardrail": SAFE}, "ship"),
        ({"guardrail": HARM, "margin": -0.02}, "ship"),
        ({"goal": WINS, "guardrail": HARM}, "stop"),
        ({"goal": LOSES, "guardrail": SAFE}, "stop"),
        ({"guardrail": SAFE, "margin": -0.02}, "stop"),
        ({"goal": WINS, "guardrail": UNSURE}, "inconclusive"),
        ({"goal": WINS, "guardrail": {}}, "inconclusive"),
        ({"goal": FLAT, "guardrail": SAFE}, "inconclusive"),
        ({"goal": goal_row(1, 0.03)}, "ship"),
        ({"goal": goal_row(1, 0.03), "treatments": "ab"}, "inconclusive"),
        ({"goal": WINS, "job": watched("2026-03-04")}, "continue"),
        ({"goal": FLAT, "job": watched("2026-03-15")}, "inconclusive"),
        ({"goal": WINS, "job": watched("2026-03-08", every="7d")}, "ship"),
        ({"goal": WINS, "job": watched("2026-03-08", "2026-03-09", "7d")}, "continue"),
        ({"goal": LOSES, "job": watched("2026-03-08", "2026-03-09", "7d")}, "stop"),
        ({"goal": goal_row(1, 1e-9), "job": {"window": ds.Window("2026-03-01")}}, "continue"),
        ({"goal": goal_row(1, 1e-9), "job": {"window": ds.Window("2026-03-01", "2199-01-01")}}, "continue"),
        ({"goal": LOSES, "job": {"window": ds.Window("2026-03-01")}}, "continue"),
        ({"goal": goal_row(-1, 0.0009), "job": {"window": ds.Window("2026-03-01")}}, "stop"),
        ({"goal": WINS, "faults": [fault("srm")]}, "invalid"),
        ({"goal": WINS, "faults": [fault("srm")], "job": {"accept": ["srm"]}}, "ship"),
        # The treatment's mean is 11, with an effect of 1 ± 0.63.
        ({"goal": WINS, "faults": [fault("null_id", 1.02, 1 / 1.02)]}, "ship"),
        ({"goal": WINS, "faults": [fault("null_id", 1.05, 1 / 1.05)]}, "invalid"),
        ({"guardrail": SAFE, "faults": [fault("null_id", 1.05, 1 / 1.05)]}, "invalid"),
        ({"goal": WINS, "faults": [fault("spillover", 1.5, metric="g")]}, "ship"),
        ({"goal": WINS, "faults": [fault("no_values", metric="other")]}, "ship"),
        ({"goal": WINS, "faults": [fault("late_data", treatment="b")], "treatments": "ab"}, "ship"),
        ({"goal": WINS, "faults": [fault("harm_on_pairs")]}, "invalid"),
        ({"goal": LOSES, "faults": [fault("harm_on_pairs")]}, "stop"),
        ({"goal": LOSES, "failed_gates": [{"gate": "no_data", "message": ""}]}, "invalid"),
    ],
)
def test_the_first_decision_that_applies(arguments, expected):
    assert decided(**arguments)["decision"] == expected


def test_a_withheld_decision_leads_with_its_fault_and_hides_no_harm():
    decision = decided(LOSES, faults=[fault("incomplete_data"), fault("srm")], job={"accept": ["srm"]})
    assert (decision["withheld"], decision["would_be"], decision["accepted"]) == (["incomplete_data"], "stop", ["srm"])
    assert decision["reasons"][0] == "About incomplete_data." and "would have decided stop" in decision["reasons"][1]
    assert "but the goal is to increase it" in decision["reasons"][2]


def test_the_faults_that_a_job_may_accept_are_the_checks_that_withhold():
    assert set(get_args(FaultCode)) == CHECKS.keys() - {"unassigned_rows", "no_data"}
    with pytest.raises(ds.InputError, match="Did you mean 'late_data'"):
        analysis_of(accept=["latedata"])


def test_a_stop_that_stands_outlasts_a_fault_unless_its_rows_change():
    stop = {"run_date": "2026-03-03", "end": "2026-03-03", "metrics": ["g"], "reasons": ["It fell."]}
    past = Past(stops={"new": stop})
    assert decided(WINS, past=past)["decision"] == "stop" and "2026-03-03" in decided(WINS, past=past)["reasons"][0]
    withheld = decided(WINS, past=past, faults=[fault("srm")])
    assert (withheld["would_be"], withheld["stopped"]) == ("stop", stop)
    lifted = decided(WINS, past=replace(past, still_stops=lambda *_: False))
    assert lifted["decision"] == "ship" and "stopped" not in lifted and "is lifted" in lifted["reasons"][-1]


def test_a_guardrail_that_holds_says_so_if_its_metric_moved_clearly_the_other_way():
    assert ["sign is wrong" in decided(guardrail=SAFE, moved=row)["reasons"][0] for row in (LOSES, FLAT)] == [
        True,
        False,
    ]


def test_cautions_are_the_warnings_that_bear_on_the_decision():
    about = [{}, {"metric": "g"}, {"metric": "other"}, {"treatment": "b"}, {"code": "segment_srm"}]
    warnings = [{"code": "any", "message": index} | each for index, each in enumerate(about)]
    assert [caution["message"] for caution in decided(WINS, warnings=warnings)["cautions"]] == [0, 1]


@settings(max_examples=60)
@given(
    st.integers(0, 10**6), st.floats(-0.5, 0.5).filter(bool), st.sampled_from(OURS + PAPERS), st.sampled_from([-1, 1])
)
def test_the_margins_test_agrees_with_the_relative_interval(seed, margin, readout, sign):
    rng = np.random.default_rng(seed)
    network = network_of(np.column_stack([rng.integers(0, 300, (3000, 2)), sign * rng.exponential(1, 3000)]), 300)
    arguments = network, Nodes.alike(300, [0.5, 0.5]), rng.integers(0, 2, 300)
    analysis = InMemory([readout], metrics={"x": ds.Sum("x", guardrail=margin)})
    (row,), (decision,) = analysis.rows(*arguments), analysis.decisions(*arguments)
    low, high = row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]
    expected = "open" if low <= margin <= high else "holds" if (high < margin) == (margin > 0) else "breached"
    assert decision["metrics"] == {"x": expected}


@pytest.mark.parametrize("readout", OURS + PAPERS[:2] + COMPARATORS)
@pytest.mark.parametrize("arm, margin, outcome", [(1, 0.02, "breached"), (0, -0.02, "breached"), (0, 0.02, "holds")])
def test_a_metric_that_only_one_arm_has_is_judged(readout, arm, margin, outcome):
    arm_of = np.arange(2000) // 1000
    ends = np.random.default_rng(0).integers(0, 2000, (4000, 2))
    network = network_of(np.column_stack([ends, (arm_of[ends] == arm).all(axis=1)]), 2000)
    analysis = InMemory([readout], metrics={"x": ds.Sum("x", guardrail=margin)})
    assert analysis.decisions(network, Nodes.alike(2000, [0.5, 0.5]), arm_of)[0]["metrics"] == {"x": outcome}


@pytest.mark.parametrize("as_of, look", [(None, 3), (0, 3), (-1, 2), (5, 3)])
def test_a_look_in_the_future_or_after_the_runs_date_is_not_complete(as_of, look):
    today = datetime.now(timezone.utc).date()
    start, end = today - timedelta(3), today + timedelta(11)
    analysis = replace(monitored(end, start, end), as_of=None if as_of is None else today + timedelta(as_of))
    assert (analysis.look.number, analysis.describe_look()["days_left"]) == (look, 14 - look)
