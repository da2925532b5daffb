"""Experiments that are aimed at an audience, or known only by their exposure log, beside the truth. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from dyadspark.moments.audience import PartnerTotals
from dyadspark.moments.network import Network
from dyadspark.moments.sums import Floats, Ints, sum_by
from dyadspark.spec.results import Row
from dyadspark.studies.exposure import USERS, Messages, exposures
from dyadspark.studies.real_logs import named_logs
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study

TRAFFIC = (1, 0.5, 0.1)
ELIGIBLE = 0.4
FEWEST_USERS = 5_000  # a log is copied until it has so many
READOUTS = ["audience/guarded", "conditional/guarded"]


@dataclass(frozen=True)
class World:
    """A row's worth is multiplied by 1 + `lift[k]` × its `sign`, once k of its ends are treated and exposed."""

    users: int
    rows: Messages
    lift: tuple[float, float, float]
    enters: Floats  # when each user would be exposed by themself: 0 from the start, and ∞ for never
    pull: float = 0  # the chance that a treated user's row exposes its recipient
    sign: Floats | float = 1

    @cached_property
    def pairs(self) -> tuple[Ints, Ints, Ints]:
        """The two ends of each, and each row's pair."""
        ends = np.sort([self.rows.source, self.rows.target], axis=0)
        keys, pair = np.unique(ends[0] * self.users + ends[1], return_inverse=True)
        return keys // self.users, keys % self.users, pair

    def play(self, in_buckets: np.ndarray, treated: np.ndarray, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each user's exposure, and each row's worth."""
        exposed_at = np.where(in_buckets, exposures(self.rows, self.enters, treated, self.pull, rng), np.inf)
        ends = sum(treated[end] & (exposed_at[end] <= self.rows.time) for end in (self.rows.source, self.rows.target))
        return exposed_at, 1 + np.array(self.lift)[ends] * self.sign

    def truth(self, rng: np.random.Generator) -> tuple[float, float]:
        """What a launch adds in all, and the number of users that it reaches."""
        everyone = np.ones(self.users, bool)
        exposed_at, worth = self.play(everyone, everyone, rng)
        return float((worth - 1).sum()), float(np.isfinite(exposed_at).sum())

    def draw(self, experiment: Experiment, rng: np.random.Generator) -> Iterator[Row]:
        """Each read-out's row, with its `total` for a launch."""
        traffic, (lo, hi, pair), time = experiment.analysis.traffic or 1, self.pairs, self.rows.time
        in_buckets, arm_of = rng.random(self.users) < traffic, experiment.draw(self.users, rng)
        exposed_at, worth = self.play(in_buckets, in_buckets & (arm_of == 1), rng)
        enrolled, before = np.isfinite(exposed_at), np.bincount(pair, time < 0)
        number, nodes = np.cumsum(enrolled) - 1, experiment.nodes(int(enrolled.sum()))
        of_lo, of_hi, of_pair = (
            np.column_stack([np.bincount(pair, worth * (time >= start[pair])), before]).astype(float)
            for start in (exposed_at[lo], exposed_at[hi], np.minimum(exposed_at[lo], exposed_at[hi]))
        )
        inside, outside = enrolled[lo] & enrolled[hi], np.zeros((nodes.count, 2))
        for own, other, totals in ((lo, hi, of_lo), (hi, lo, of_hi)):
            outside += sum_by(number[own[seen := enrolled[own] & ~enrolled[other]]], totals[seen], nodes.count)
        a, b, each, blank = number[lo[inside]], number[hi[inside]], np.arange(nodes.count), 0 * outside
        s, (c_lo, c_hi) = of_pair[inside] / traffic, ((1 / traffic - 1) * own[inside] for own in (of_lo, of_hi))
        parts = [np.r_[outside, 0 * s, 0 * s], np.r_[blank, s, s], np.r_[blank, c_lo, c_hi], np.r_[blank, c_hi, c_lo]]
        sums = PartnerTotals(np.r_[each, a, b], np.r_[each, b, a], *parts).sums(
            nodes, arm_of[enrolled], experiment.layout.products
        )
        moments = experiment.moments(Network(a, b, of_pair[inside], np.ones(len(a)), blank), nodes, arm_of[enrolled])
        for row in experiment.rows(replace(moments, audience=sums)):
            yield row | {"total": (row["launch_effect"] or 0) * nodes.count / traffic}

    def repeat(self, traffic: float, repeats: int, rng: np.random.Generator) -> pd.DataFrame:
        """By read-out. `found` is the share of a launch's total that it finds."""
        experiment, (total, reached) = Experiment(0.5, READOUTS, cuped=True, traffic=traffic), self.truth(rng)
        draws = pd.DataFrame([row for _ in range(repeats) for row in self.draw(experiment, rng)]).set_index("readout")
        figures = draws[["total", "rel_effect", "pvalue", "launch_effect", "launch_effect_se"]].astype(float)
        miss = (figures["launch_effect"] - total / reached).abs() / figures["launch_effect_se"]
        found = {"rel_effect": figures["rel_effect"], "found": figures["total"] / (total or np.nan)}
        found |= {"significant": figures["pvalue"] < 0.05, "coverage": miss <= experiment.inference.z}
        return pd.DataFrame(found).groupby("readout").mean().reset_index()


def _ways_in(users: int, rng: np.random.Generator) -> dict[str, Floats]:
    is_eligible = rng.random(users) < ELIGIBLE
    return {
        "a sample": np.zeros(users),
        "an audience": np.where(is_eligible, 0, np.inf),
        "an exposure log": np.where(is_eligible, rng.random(users), np.inf),
    }


def audience(settings: Settings, users: int = USERS) -> Study:
    rng = settings.rng()
    rows, ways = Messages.draw(users, rng), _ways_in(users, rng)
    # A quarter of the audience's rows are inside it, so 0.25 × 60% − 0.75 × 33% makes a launch lose 10%.
    worlds = {name: World(users, rows, (0, -1 / 3, 0.6), ways[name]) for name in ("a sample", "an audience")}
    for pull, lift in ((1, 0), (0, 0.2), (0.1, 0.2), (1, 0.2)):
        name = f"a log, {pull:.0%} pull in, lift {lift:.0%}"
        worlds[name] = World(users, rows, (0, lift, lift), ways["an exposure log"], pull)
    parts = {
        (name, traffic): world.repeat(traffic, settings.repeats or 200, rng)
        for (name, world), traffic in product(worlds.items(), TRAFFIC)
    }
    table = pd.concat(parts, names=["setting", "traffic"]).reset_index(level=[0, 1]).reset_index(drop=True)
    panels = [
        [Panel("traffic", "rel_effect", only={"setting": name}) for name in list(worlds)[k : k + 3]] for k in (0, 3)
    ]
    return Study("A test aimed at some users, by the partners outside and by enrolled pairs", table, panels)


def audience_logs(settings: Settings) -> Study:
    """With effects of mixed sign. A log's later half is the experiment; with no times, a random half is."""
    parts, read = dict[tuple[str, str, float], pd.DataFrame](), named_logs(settings, "audience_logs")
    for name, log in read:
        rng, copies, is_pair = settings.rng(), -(-FEWEST_USERS // log.nodes), log.source != log.target
        order = (rng.random(len(is_pair)) if log.time is None else log.time)[is_pair].argsort().argsort()
        source, target = (
            np.add.outer(np.arange(copies) * log.nodes, end[is_pair]).ravel() for end in (log.source, log.target)
        )
        users, rows = copies * log.nodes, Messages(source, target, np.tile(2 * order / len(order) - 1, copies))
        for way, enters in _ways_in(users, rng).items():
            world = World(users, rows, (0, -0.1, 0.2), enters)
            world = replace(world, sign=rng.normal(1, 2, len(world.pairs[0]))[world.pairs[2]])
            parts |= {(name, way, traffic): world.repeat(traffic, settings.repeats or 400, rng) for traffic in TRAFFIC}
    table = pd.concat(parts, names=["log", "setting", "traffic"]).reset_index(level=[0, 1, 2])
    table = table[table["readout"] == READOUTS[0]].drop(columns=["rel_effect", "significant"]).reset_index(drop=True)
    ways = list(dict.fromkeys(table["setting"]))
    panels = [
        [Panel("traffic", "coverage", False, 0.95, {"log": name, "setting": way}) for way in ways] for name, _ in read
    ]
    return Study("Coverage of audience/guarded on real logs", table, panels)
