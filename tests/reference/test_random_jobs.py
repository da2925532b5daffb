"""Seeded random jobs that mix every feature, lookup and kind of id, against the literal method."""

import json
import uuid

import numpy as np
import pandas as pd
import pytest
import yaml
from pydantic import TypeAdapter

from dyadspark.spec.diagnostics import RunDiagnostics
from tests.conftest import ON_SAIL
from tests.reference.literal import (
    TICKS_A_DAY,
    enrolled,
    expected_differences,
    expected_rows,
    expected_tests,
    window_end,
)
from tests.reference.literal_audience import audience_tests, with_audience
from tests.support import in_small_batches

QUICK_JOBS = 2
CI_JOBS, ALL_JOBS = (6, 200) if ON_SAIL else (2, 6)
TESTS = ("pre_period", "before_exposure", "change")
TICK = 86_400 // TICKS_A_DAY
USERS, ROWS = 72, 1500
IDS = {
    "dense": lambda user: user - 30,
    "far apart": lambda user: (user - 30) * 2**55,
    "text": "user {}".format,
    "uuid": lambda user: str(uuid.UUID(int=user * 7919)),
}


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, share=0.5):
        return self.rng.random() < share

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, choices, share=0.5):
        return [choice for choice in choices if self.chance(share)]


def random_design(dice):
    design = {"control": "old", "kind": "bernoulli"}
    design |= dict(dice.some([("stratum", "region"), ("cluster", "team")], 0.25))
    if dice.chance(0.15):
        return design | {"probability": "regional_chance" if "stratum" in design else "chance"}
    if dice.chance(0.15):
        return design | {"kind": "complete", "split": {"old": 1, "new": 1}}
    if "stratum" in design and dice.chance():
        return design | {"split": {"0": {"old": 3, "new": 2}, "1": {"old": 1, "new": 1}}}
    return design | {"split": dice.pick({"old": 3, "new": 2}, {"old": 2, "new": 1, "other": 1})}


def random_metrics(dice):
    metrics = {
        "n": {"count": dice.pick("*", "x > 1")},
        "x": {"sum": "x"} | dice.pick({}, {"cap": 6}, {"cap": [-1, 6]}),
        "whole": {"sum": "k", "cap": {"quantile": 0.9}},
        "talks": {"pairs": dice.pick("*", "k > 0"), "at_least": dice.pick(1, 2), "both_ways": dice.chance()},
    }
    metrics = {name: metrics[name] for name in dice.rng.permutation(["n", *dice.some(list(metrics)[1:], 0.4)]).tolist()}
    return metrics | ({"ratio": {"ratio": list(metrics)[:2]}} if len(metrics) > 1 and dice.chance() else {})


def random_job(dice):
    design = random_design(dice)
    dyads = {"source": "a", "target": "b", "time": "t", "self_loops": dice.pick("drop", "drop", "include")}
    assignments = {"unit": "id", "variant": "arm", "segments": dice.some(["os"], 0.25)}
    job = {"dyads": dyads, "assignments": assignments, "design": design, "metrics": random_metrics(dice)}
    job["segments"] = dice.some(["kind"], 0.25)
    if dice.chance(0.3):
        dyads |= {"event_id": "event", "keep": dice.pick("first", "last")}
    if dice.chance(0.8):
        job["window"] = {"start": 100, "end": dice.pick(185, 200)}
        job |= dict(dice.some([("pre_window", {"start": 10, "end": 100}), ("monitor", {"until": 200, "every": "20s"})]))
    if dice.chance(0.4) and design["kind"] != "complete":
        assignments |= {"time": "seen", "unexposed": dice.pick("drop", "keep"), "conflicts": dice.pick("drop", "first")}
    if dice.chance(0.3) and design["kind"] != "complete":
        assignments["since"] = "joined"
    if "window" in job and assignments.keys() & {"time", "since"} and dice.chance():
        assignments["within"] = "45s"
    estimators = ["hajek", "ht"] + ["conditional"] * (design.get("probability") != "chance")
    variances = ["guarded", "linearized", "bound", "plugin"]
    others = ["unit_total/welch", "unit_up/welch", "unit_down/welch", "ordinary/welch"] * ("cluster" not in design)
    variances += ["degree_mean", "degree_max", "degree=3"] * ("cluster" not in design)
    readouts = [
        f"{estimators[-1]}/guarded",
        f"{dice.pick(*estimators)}/{dice.pick(*variances)}",
        *dice.some(others, 0.1),
    ]
    explain = []
    if "conditional" in estimators and "cluster" not in design and dyads["self_loops"] == "drop":
        explain = dice.some(["roles"] + ["beyond_pair"] * ("pre_window" in job and "stratum" not in design))
    if not explain and "ratio" not in job["metrics"] and dice.chance(0.3):
        readouts = readouts[1:]  # some of these need no mixed pairs
    job["analysis"] = {"readouts": list(dict.fromkeys(readouts)), "explain": explain, "alpha": dice.pick(0.05, 0.2)}
    if "window" in job and readouts[0].endswith("guarded") and dice.chance(0.4):
        job["analysis"]["timeline"] = "30s"
    return job


def add_review_questions(dice, job):
    metrics, analysis = job["metrics"], job["analysis"]
    is_guarded = analysis["readouts"][0].endswith("guarded")
    if is_guarded and dice.chance(0.4):
        metrics["middle"] = {"percentile": dice.pick(30, 50), "of": "x"}
        metrics["high"] = {"percentile": 90, "of": dice.pick("x", "k")}
    if dice.chance(0.3):
        metrics["days"] = {"days": dice.pick("*", "k > 1")}
    if is_guarded and "window" in job:
        for name in dice.some(list(metrics), dice.pick(0, 0.5)):
            metrics[name]["between"] = dice.pick(["0s", "40s"], ["10s", "45s"], ["5s", "30s"])
    if is_guarded and dice.chance(0.7):
        analysis["compare"] = "all"
    if dice.chance(0.3):
        job["assignments"] |= {"segments": ["os"], "segments_by": dice.some(["source", "target"]) + ["pair"]}


def add_formulas_and_funnels(dice, job):
    """The table `again` has the rows of the dyads, so the literal method need not tell the two apart."""
    metrics, other = job["metrics"], dice.pick({}, {"from": "again"})
    if dice.chance(0.6):
        metrics["gain"] = {"sum": "x"} | dice.pick({}, {"cap": [-2, 5]}) | other
        metrics["large"] = {"count": "k > 2"} | other
        metrics["net"] = {"formula": "2 * n - (gain + large * 0.5)"}
        metrics["share"] = {"formula": "(gain - n) / (n + large)"}
    if dice.chance(0.6):
        steps = [{"step": dice.pick("*", "k > 0")}, {dice.pick("step", "reply"): dice.pick("*", "k < 3")}]
        metrics["went"] = {"funnel": steps + dice.some([{"step": "k < 4"}], 0.3)}
        if "window" in job:
            metrics["went"] |= dict(dice.some([("within", "30s")])) | dict(dice.some([("between", ["5s", "45s"])], 0.2))


def in_real_time(value, key=""):
    """The job's times and durations, which are in ticks, as the product reads them."""
    if isinstance(value, dict):
        return {name: in_real_time(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [in_real_time(item, key) for item in value]
    if key in ("every", "within", "timeline", "between"):
        return f"{int(value[:-1]) * 24 // TICKS_A_DAY}h"
    return value * TICK if key in ("start", "end", "until") else value


def random_tables(dice, job):
    """With nulls, idle and unenrolled users, self-loops, events sent again and, in the assignments, repeated rows."""
    rng, variants = dice.rng, ["old", "new"] + ["other"] * ("other" in job["design"].get("split", ()))
    ends = (rng.random((ROWS, 2)) ** 1.5 * USERS * dice.pick(1.1, 3)).astype(int)
    events = pd.DataFrame(np.where(ends == 7, 8, ends), columns=["a", "b"]).assign(
        t=rng.integers(0, 210, ROWS),
        x=np.where(rng.random(ROWS) < 0.05, np.nan, rng.normal(2, 3, ROWS)),
        k=rng.integers(0, 5, ROWS),
        kind=rng.choice(["wifi", "cell", None], ROWS),
        event=np.where(rng.random(ROWS) < 0.1, np.nan, np.arange(ROWS)),
    )
    events = pd.concat(
        [events, events[:100], events[100:200].assign(t=events["t"] + 15, x=9.0, kind="cell")], ignore_index=True
    )
    team = rng.permutation(np.arange(USERS) % 48) if "cluster" in job["design"] else rng.permutation(USERS)
    units = pd.DataFrame({"id": range(USERS), "team": team, "region": team // 6 % 2}).assign(
        arm=np.array(variants)[team % len(variants)],
        chance=rng.uniform(0.2, 0.8, USERS)[team],
        regional_chance=0.4 + team // 6 % 2 / 8,
        joined=rng.choice([np.nan, 100, 125, 190], USERS, p=[0.3, 0.3, 0.3, 0.1]),
        os=rng.choice(["ios", "web", None], USERS),
        seen=np.where(rng.random(USERS) < 0.1, np.nan, dice.pick(90, 100, 100) + rng.exponential(25, USERS).round()),
    )
    again = units[:10].assign(seen=units["seen"] + 30)
    conflicted = units[10:12].assign(arm=variants[0], seen=dice.pick(120, 500))
    may_conflict = job["design"]["kind"] != "complete" and not (
        "cluster" in job["design"] and "time" in job["assignments"]
    )
    return events, pd.concat([units, again, *[conflicted] * may_conflict], ignore_index=True)


def write(dice, job, events, listings, folder):
    kind = dice.pick(*IDS)
    for section, frame, ids in (("dyads", events, ["a", "b"]), ("assignments", listings, ["id"])):
        frame = frame.assign(**{name: frame[name].map(IDS[kind]) for name in ids}).sample(frac=1, random_state=0)
        frame = frame.assign(**{name: frame[name] * TICK for name in ("t", "seen", "joined") if name in frame})
        path = folder / f"{section}.{dice.pick('parquet', 'parquet', 'csv')}"
        (frame.to_csv if path.suffix == ".csv" else frame.to_parquet)(path, index=False)
        job[section]["path"] = path.name
    lookup = dice.pick("auto", "broadcast", "shuffle")
    strategy = {"lookup": lookup, "filter_first": dice.pick(None, True, False)}
    keys = in_real_time(job) | {"strategy": strategy}
    if any("from" in own for own in job["metrics"].values()):
        keys["tables"] = {"again": keys["dyads"] | {"segments": job["segments"]}}
    keys["metrics"] |= {"mean": {"mean": "x"}} if "mean" in keys["metrics"] else {}
    (folder / "job.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    return folder / "job.yaml"


def add_one_users_events(dice, path, events, listings, job):
    """A second table on the same file. By the method, its rows are kept self-loops that no traffic scales."""
    metrics = {"own": {"sum": "x", "cap": 9}, "active": {"pairs": "k > 3", "at_least": 2, "both_ways": False}}
    metrics |= dict(dice.some([("own_days", {"days": "*"}), ("own_high", {"percentile": 80, "of": "x"})]))
    for name in dice.some(list(metrics)) if "window" in job else ():
        metrics[name]["between"] = dice.pick(["0s", "20s"], ["10s", "45s"])
    keys, segments = yaml.safe_load(path.read_text()), dice.some(["kind"], 0.3)
    keys.setdefault("tables", {})["own"] = {
        "path": job["dyads"]["path"],
        "user": "b",
        "time": "t",
        "segments": segments,
    }
    keys["metrics"] |= {name: in_real_time(own) | {"from": "own"} for name, own in metrics.items()}
    keys["metrics"]["active"] |= {"users": "k > 3", "pairs": None, "both_ways": None}
    path.write_text(yaml.safe_dump(keys, sort_keys=False))
    as_loops = job | {
        "dyads": {"source": "a", "target": "b", "time": "t", "self_loops": "include"},
        "design": {key: value for key, value in job["design"].items() if key != "traffic"},
        "metrics": metrics,
        "segments": segments,
        "one_user": True,
        "analysis": job["analysis"] | {"readouts": job["analysis"]["readouts"][:1], "explain": [], "rollout": "none"},
    }
    return events.assign(a=events["b"]), listings, as_loops


def aim_at_an_audience(dice, path, job):
    """The literal method has the traffic at the window's end, and any ramp beside it."""
    keys = yaml.safe_load(path.read_text())
    keys["analysis"]["readouts"].insert(0, "audience/guarded")
    adds_up = not any(own.keys() & {"pairs", "days", "funnel"} for own in job["metrics"].values())
    if "since" in job["assignments"] and "window" in job and adds_up and dice.chance(0.8):
        job["ramp"] = {100: 0.1, 125: 0.2, 150: job["design"]["traffic"]}
        keys["design"]["traffic"] = {start * TICK: share for start, share in (job["ramp"] | {300: 1}).items()}
    path.write_text(yaml.safe_dump(keys, sort_keys=False))


def marks_of(seed):
    return [pytest.mark.slow] * (seed >= QUICK_JOBS) + [pytest.mark.exhaustive] * (seed >= CI_JOBS)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=marks_of(seed)) for seed in range(ALL_JOBS)])
@pytest.mark.on_spark
def test_the_product_gives_what_the_literal_method_gives(spark, tmp_path, cli, monkeypatch, seed):
    if seed % 4 in (1, 2):
        in_small_batches(monkeypatch)
    dice = Dice(seed)
    job = random_job(dice)
    add_review_questions(dice, job)
    events, listings = random_tables(dice, job)
    job["design"] |= {"traffic": 0.3} if seed % 2 else {"traffic": 1} if "cluster" in job["design"] else {}
    job["analysis"]["rollout"] = "all" if seed % 5 < 3 else "none"
    if seed % 4 == 3 and job["analysis"]["readouts"][0].endswith("guarded"):
        job["metrics"] |= {"all_x": {"sum": "x"}, "known": {"count": "x > -99"}, "mean": {"ratio": ["all_x", "known"]}}
    if seed % 7 in (1, 3, 4) and job["analysis"]["readouts"][0].endswith("guarded"):
        add_formulas_and_funnels(Dice(-seed - 1 & 0xFFFF), job)
    path, tables = write(dice, job, events, listings, tmp_path), [(events, listings, job)]
    if seed % 3 == 2 and job["analysis"]["readouts"][0].endswith("guarded"):
        tables.append(add_one_users_events(dice, path, *tables[0]))
    can_count_outside = job["analysis"]["readouts"][0] == "conditional/guarded" and "traffic" in job["design"]
    if has_audience := can_count_outside and seed % 8 != 7:
        aim_at_an_audience(dice, path, job)
    code, out, err = cli("run", path, "--format", "json")
    assert code == 0, err
    found = {
        (
            row["metric"],
            row["treatment"],
            row["segment"],
            f"{row['estimator']}/{row['variance']}",
            row["part"] or row["period"] or (f"against {row['control']}" if row["control"] != "old" else None),
        ): row
        for row in json.loads(out)["results"]
        if row["part"] != "step"
    }
    expected = {key: figures for table in tables for key, figures in expected_rows(*table).items()}
    expected = with_audience(expected, *tables[0]) if has_audience else expected
    assert found.keys() == expected.keys()
    for key, figures in expected.items():
        near = {name: pytest.approx(v, rel=1e-7, abs=1e-9) for name, v in figures.items() if isinstance(v, float)}
        assert {name: found[key][name] for name in figures} == figures | near, key
    checks = json.loads(out)["diagnostics"]
    assert TypeAdapter(RunDiagnostics).validate_python(checks, strict=True) == checks  # it drops an unknown key
    if job["analysis"]["readouts"][0].endswith("guarded"):
        tests = {(key, test["metric"], test["treatment"]): test["pvalue"] for key in TESTS for test in checks[key]}
        tests = {key: pvalue for key, pvalue in tests.items() if " (" not in key[1]}
        wanted = {key: p for table in tables for key, p in expected_tests(*table).items()}
        wanted = {key: p for key, p in (wanted | (audience_tests(*tables[0]) if has_audience else {})).items() if p}
        if "before_exposure" in (key[0] for key in wanted) and tables[1:]:  # both tables have that test, by one name
            tests, wanted = ({k: p for k, p in each.items() if k[0] != "before_exposure"} for each in (tests, wanted))
        assert tests == pytest.approx(wanted, rel=1e-6)
    differences = {
        (test["metric"], test["treatment"], test["segment"]): test["pvalue"] for test in checks["differences"]
    }
    wanted = {key: pvalue for table in tables for key, pvalue in expected_differences(*table).items()}
    assert differences == pytest.approx(wanted, rel=1e-6)
    in_windows = events["t"].between(
        10 if "pre_window" in enrolled(listings, job)[1] else 100, window_end(job), inclusive="left"
    )
    assert sum(checks["rows"].values()) == (in_windows.sum() if "window" in job else len(events))
