"""Small experiments, and the two ways to analyse them."""

from contextlib import ExitStack
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
import yaml

import dyadspark as ds
from dyadspark.arguments import build_analysis
from dyadspark.inference.decisions import decide
from dyadspark.inference.readouts import all_rows, needs_of
from dyadspark.inference.rows import Inference, corrected
from dyadspark.inputs.frames import with_tables
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.pipeline import Enrolment
from dyadspark.spec.design import planned_shares
from dyadspark.spec.diagnostics import as_run
from dyadspark.spec.readouts import choose_readouts

ROOT = Path(__file__).resolve().parent.parent
EVEN = ds.Design(control="old", split={"old": 1, "new": 1})
OURS = [f"{e}/{v}" for e in ("conditional", "hajek", "ht") for v in ("guarded", "linearized", "bound")]
PAPERS = [f"{e}/{v}" for e in ("hajek", "ht") for v in ("plugin", "degree_mean", "degree_max", "degree=3")]
COMPARATORS = ["unit_total/welch", "ordinary/welch", "unit_up/welch", "unit_down/welch"]

# Users 1-4 are in the control and 5-8 in the treatment. Within the arms x adds up to 6 and to 15, so at
# p = 1/2 Horvitz-Thompson gives 4 × 6/8 = 3 and 4 × 15/8 = 7.5.
SMALL_ROWS = [(1, 2, 1.5), (2, 1, 2.5), (3, 1, 2.0), (5, 6, 4.0), (7, 5, 8.0), (8, 7, 3.0), (1, 5, 9.0)]
SMALL_UNITS = [(user, "old" if user < 5 else "new") for user in range(1, 9)]
SMALL_MEANS = (3.0, 7.5)


def one_quick(cases):
    """A sweep of which `make test` runs the first case, and `make test-all` every one."""
    first, *rest = cases
    return [
        first,
        *(pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow) for case in rest),
    ]


def some_in_ci(cases, count):
    """A costly sweep, of which CI runs the first `count` cases."""
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=[pytest.mark.exhaustive] * (index >= count))
        for index, case in enumerate(cases)
    ]


def one_on_spark(cases):
    """A slow sweep, of which CI runs every case on Sail and the first on Spark too."""
    first, *rest = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [
        pytest.param(*first, marks=[pytest.mark.slow, pytest.mark.on_spark]),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in rest),
    ]


def in_small_batches(monkeypatch):
    """Each metric is summed by itself, or with the parts that it needs."""
    monkeypatch.setattr("dyadspark.spark.plan.BATCH_PRODUCTS", 1)


def small():
    return pd.DataFrame(SMALL_ROWS, columns=["a", "b", "x"]), pd.DataFrame(SMALL_UNITS, columns=["id", "arm"])


def as_tables(*frames):
    return with_tables("auto", dict(enumerate(frames)), lambda given: list(given.values()))


def planned_scan(dyads, units, analysis):
    tables = dict(zip(("dyads", "assignments"), as_tables(dyads, units), strict=True))
    with ExitStack() as stack:
        enrolment = Enrolment.of(tables, analysis, stack)
        return enrolment.scan("dyads"), enrolment.inference("dyads")


def to_spark(*frames):
    return [table.frame for table in as_tables(*frames)]


def means(row):
    return pytest.approx((row["control_mean"], row["treatment_mean"]))


def analyze(dyads, units, **options):
    options = {"design": EVEN, "metrics": {"x": ds.Sum("x")}, "readouts": ["ht/plugin"]} | options
    return ds.analyze(dyads, units, **{"source": "a", "target": "b", "unit": "id", "variant": "arm"} | options)


def analysis_of(design=EVEN, metrics=None, **options):
    return build_analysis(design, metrics or {"x": ds.Sum("x")}, {"source": "a", "target": "b", "unit": "id"} | options)


def write_job(folder, **sections):
    """The small experiment as files. A mapping is merged into the section of its name."""
    dyads, units = small()
    for name, frame in (("dyads.csv", dyads), ("units.csv", units)):
        if not (folder / name).exists():
            frame.to_csv(folder / name, index=False)
    job = {
        "experiment": "small",
        "dyads": {"path": "dyads.csv", "source": "a", "target": "b"},
        "assignments": {"path": "units.csv", "unit": "id", "variant": "arm"},
        "design": {"control": "old", "split": {"old": 1, "new": 1}},
        "metrics": {"x": {"sum": "x"}},
        "analysis": {"readouts": ["ht/plugin"]},
    }
    for name, section in sections.items():
        job[name] = job.get(name, {}) | section if isinstance(section, dict) else section
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return folder / "job.yaml"


def random_experiment(seed=0, users=120, rows=900, arms=("old", "new")):
    """Signed values, self-loops, idle and unenrolled users, two periods, and every design's columns."""
    rng = np.random.default_rng(seed)
    ends = (rng.random((rows, 2)) ** 2 * (users + 5)).astype(int)
    ends[ends == 7] = 8
    dyads = pd.DataFrame(ends, columns=["a", "b"]).assign(
        x=rng.normal(2, 3, rows), t=rng.integers(0, 20, rows), kind=rng.choice(["wifi", "cell"], rows)
    )
    team = rng.permutation(np.arange(users) % 48)
    units = pd.DataFrame({"id": np.arange(users), "team": team, "region": team // 6 % 2})
    units["arm"] = np.array(arms)[team % len(arms)]
    units["chance"] = rng.uniform(0.2, 0.8, 48)[team]
    units["regional_chance"] = np.where(units["region"] == 1, 0.4, 0.55)
    return dyads, units


class InMemory:
    """The NumPy producer and the production inference, for one design."""

    def __init__(self, readouts, design=EVEN, metrics=None, cuped=False, **options):
        if cuped:
            options |= {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
        self.analysis = analysis_of(design, metrics, **options)
        self.variants = list(planned_shares(design)) or ["old", "new"]
        self.inference = Inference(self.analysis, choose_readouts(readouts, design), self.variants)
        self.request = needs_of(self.inference).pairs

    def moments(self, network, nodes, arm_of):
        return moments_in_memory(network, nodes, np.asarray(arm_of), self.request)

    def rows(self, network, nodes, arm_of):
        rows = all_rows(self.inference, ReadoutSums({None: self.moments(network, nodes, arm_of)}))
        return corrected(rows, self.analysis, self.variants)

    def decisions(self, network, nodes, arm_of, **found):
        tests = list(self.inference.guardrail_tests(self.moments(network, nodes, arm_of)))
        found = as_run({"units": dict.fromkeys(self.variants, 0), "warnings": [], "guardrails": tests} | found)
        return decide(self.rows(network, nodes, arm_of), self.analysis, found)

    def rows_of_frames(self, *frames):
        return self.rows(*self.network_of_frames(*frames))

    def network_of_frames(self, dyads, units, values):
        """`values` has one row for each of the dyads, and one column for each of the layout's."""
        design = self.analysis.design
        units = units.assign(node=pd.factorize(units[design.cluster or "id"])[0])
        listed, node_of = units.drop_duplicates("node"), units.set_index("id")["node"]
        shares = [[share] * len(listed) for share in planned_shares(design).values()]
        nodes = Nodes(
            np.array(shares or [1 - listed[design.probability], listed[design.probability]]),
            pd.factorize(listed[design.stratum])[0] if design.stratum else np.zeros(len(listed), int),
            np.bincount(units["node"]).astype(float),
        )
        kept = dyads["a"].isin(units["id"]) & dyads["b"].isin(units["id"])
        kept &= self.analysis.keeps_loops | (dyads["a"] != dyads["b"])
        source, target = (node_of[dyads[end][kept]].to_numpy() for end in "ab")
        in_window = (dyads["t"] >= 10) if self.analysis.window else np.ones(len(dyads))
        columns = np.column_stack([values, in_window, 1 - in_window])[kept].astype(float)
        both = Network.from_rows(source, target, columns, nodes.count)
        totals, linked, forward = both.totals[:, :-2], 1.0 * (both.totals[:, -2] > 0), both.forward[:, :-2]
        network = Network(both.lo, both.hi, totals, linked, both.loops[:, :-2], forward, both.totals[:, -1])
        return (network, nodes, listed["arm"].map(self.variants.index))


def network_of(rows, nodes):
    """From (source, target, value, ...) tuples."""
    table = np.array(rows, dtype=float)
    return Network.from_rows(table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:], nodes)


def assert_same_rows(found, expected, tolerance=1e-9):
    assert len(found) == len(expected) > 0
    for row, wanted in zip(found, expected, strict=True):
        near = {k: pytest.approx(v, rel=tolerance, abs=1e-12) for k, v in wanted.items() if isinstance(v, float)}
        assert row == wanted | near | {name: ANY for name in ["definition"] if name in row}
