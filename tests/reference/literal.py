"""docs/method.md, word for word, on dense matrices. It is slow, and imports nothing from the package.

A job is a mapping with the job file's keys. An expression is a column's name, or a condition that pandas can evaluate.
Times are in ticks, of which a day has four.
"""

import re
from collections import namedtuple
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import cached_property
from itertools import combinations, pairwise, product
from unittest.mock import ANY

import numpy as np
import pandas as pd
from scipy import stats

OURS = ("guarded", "linearized", "bound")
TICKS_A_DAY = 4
WHEN = ("now", "before")
Event = namedtuple("Event", "index a b t before clock meets")
ROLES = {"sender": [[-1, 0], [1, 0]], "receiver": [[-1, 1], [0, 0]], "both": [[1, -1], [-1, 1]]}


def expected_rows(events, listings, job):
    """Each row's figures, by metric, treatment, segment, read-out, and part, period or the treatment compared with."""
    units, as_given = enrolled(listings, job)
    job = with_spans(as_given)
    rows, nodes, found = place_rows(events, units, job), Nodes.of(units, job["design"]), {}
    totals, lead = Totals(rows, units, job), lead_readout(job)
    others = list(combinations(range(1, len(nodes.variants)), 2)) * (job["analysis"].get("compare") == "all")
    for (segment, part), (metric, keys) in product(segments_of(rows, units, job).items(), asked(job).items()):
        if "percentile" in keys:
            slices = {None: (part[part["now"]], level(job))}
            slices |= {n: (rows[now], job["analysis"]["alpha"]) for n, now in periods(rows, job) if not segment}
            for (period, (own, alpha)), arm in product(slices.items(), range(1, len(nodes.variants))):
                row = percentile_row(totals, nodes, metric, own, lead, (0, arm), alpha)
                found[metric, nodes.variants[arm], segment, lead, period] = row
            for arms in () if segment else others:
                row = percentile_row(totals, nodes, metric, part[part["now"]], lead, arms, level(job))
                found[metric, nodes.variants[arms[1]], None, lead, f"against {nodes.variants[arms[0]]}"] = row
            continue
        y, x = (totals.columns(metric, part, segment, when) for when in WHEN)
        x, linked = x if "pre_window" in job else [], totals.matrix(part[part["now"]], 1)
        undirected_kind = keys.keys() & {"pairs", "days"}
        for control, arm in () if segment else others:
            readout = job["analysis"]["readouts"][0]
            row = nodes.row(readout, y, x, linked, arm, level(job), control=control)[0]
            found[metric, nodes.variants[arm], None, readout, f"against {nodes.variants[control]}"] = row
        for arm, (rank, readout) in product(range(1, len(nodes.variants)), enumerate(job["analysis"]["readouts"])):
            estimator, variance = readout.split("/")
            key = (metric, nodes.variants[arm], segment)
            if variance == "welch":
                if "ratio" not in keys and (not undirected_kind or estimator == "unit_total"):
                    found[(*key, readout, None)] = nodes.comparator(estimator, y[0], arm, level(job))
            elif variance in OURS or "ratio" not in keys:
                row, theta = nodes.row(readout, y, x if variance in OURS else [], linked, arm, level(job))
                found[(*key, readout, None)] = row
                for period, now in periods(rows, job) if not (rank or segment) else ():
                    own = totals.columns(metric, rows.assign(now=now), None, "now")
                    covariates, alpha = x if variance in OURS else [], job["analysis"]["alpha"]
                    found[(*key, readout, period)] = nodes.row(readout, own, covariates, linked, arm, alpha)[0]
                explain = job["analysis"]["explain"] if not (rank or segment or "ratio" in keys) else ()
                for name in ROLES if "roles" in explain and not undirected_kind else ():
                    adjusted = y[0] - sum(t * column for t, column in zip(theta, x, strict=True))
                    found[(*key, readout, name)] = nodes.role(name, adjusted, arm)
                if "beyond_pair" in explain and "between" not in keys:
                    partners = totals.matrix(rows[rows["before"]], 1)
                    whole = (
                        totals.without_spans.directed(metric, rows, None, when) for when in ("unclocked", "before")
                    )
                    size = nodes.beyond(*whole, partners, arm)
                    found[(*key, f"{estimator}/randomization", "beyond_pair")] = size
    if job["analysis"].get("rollout") == "all":
        found |= during_rollout(events, totals, nodes, with_spans(as_given, waits_for_within=False))
    is_early = {name: not totals.mature(name).any() for name in asked(job)}
    found = {key: {"effect": None} if is_early[key[0]] and key[-1] != "rollout" else row for key, row in found.items()}
    return found | (cluster_sizes(nodes, job) if "cluster" in job["design"] and "since" in job["assignments"] else {})


def cluster_sizes(nodes, job):
    means, variances = [], []
    for arm, chances in enumerate(nodes.chances):
        w, size = 1 / chances[nodes.arm == arm], nodes.size[nodes.arm == arm]
        means.append(np.average(size, weights=w))
        variances.append(((w * (size - means[-1])) ** 2).sum() / w.sum() ** 2 * len(w) / (len(w) - 1))
    return {
        ("users in a cluster", name, None, "hajek/linearized", "cluster_size"): {
            "effect": means[arm] - means[0],
            "effect_se": (variances[0] + variances[arm]) ** 0.5 or None,
        }
        for arm, name in enumerate(nodes.variants)
        if arm
    }


def enrolled(listings, job):
    """The units, and the job without its pre-period if over 1% of them were exposed before that ended."""
    units = enrol(listings, job)
    if (
        "pre_window" in job
        and "time" in job["assignments"]
        and (units["exposure"] < job["pre_window"]["end"]).mean() > 0.01
    ):
        analysis = job["analysis"] | {"explain": set(job["analysis"]["explain"]) - {"beyond_pair"}}
        job = {key: value for key, value in job.items() if key != "pre_window"} | {"analysis": analysis}
    return units, job


def with_spans(job, waits_for_within=True):
    """Each metric with its `span` and `horizon`. A ratio gets copies of its parts, which wait for each other."""
    metrics = {}
    for name, keys in job["metrics"].items():
        if "formula" in keys:
            keys = keys | {"ratio": list(dict.fromkeys(re.findall("[a-z_]+", keys["formula"])))}
        if "funnel" in keys:
            steps = {"steps": keys["funnel"], "within": int(keys.get("within", "0s")[:-1])}
            own = {key: keys[key] for key in keys.keys() & {"between"}}
            metrics |= with_spans(
                job | {"metrics": {(name, end): steps | own | {"end": end} for end in ("last", "first")}},
                waits_for_within,
            )["metrics"]
            keys = own | {"ratio": [(name, "last"), (name, "first")]}
        span = [int(bound[:-1]) for bound in keys["between"]] if "between" in keys else None
        if waits_for_within and not span and "ratio" not in keys and "within" in job["assignments"]:
            span = [0, int(job["assignments"]["within"][:-1])]
        metrics[name] = keys | {"span": span, "horizon": span[1] if span else 0}
    for name, keys in [(name, keys) for name, keys in metrics.items() if "ratio" in keys]:
        parts = [metrics[part] for part in keys["ratio"]]
        keys["horizon"] = keys["horizon"] or max(part["horizon"] for part in parts)
        keys["names"], keys["ratio"] = keys["ratio"], [(name, index) for index in range(len(parts))]
        for copy, part in zip(keys["ratio"], parts, strict=True):
            metrics[copy] = part | {
                "span": keys["span"] or part["span"],
                "horizon": keys["horizon"],
                "cut_by": [copy] if only_adds(keys) else keys["ratio"],
            }
    return job | {"metrics": metrics}


def only_adds(keys):
    return "ratio" not in keys or "/" not in keys.get("formula", "/")


class Columns(list):
    """A metric's, with how it reads their means. Any more than it names is the number of users, which divides it."""

    def __init__(self, columns, keys):
        super().__init__(columns)
        self.keys = keys

    def read(self, means):
        if "formula" not in self.keys:
            return means[0] / means[1] if self[1:] else means[0]
        value = eval(self.keys["formula"], dict(zip(self.keys["names"], means, strict=False)))
        return value / means[-1] if len(means) > len(self.keys["names"]) else value


def linearized(y, means):
    """The value, and the column that varies as it does, by complex steps. None where it divides by zero."""
    y, means = (
        y if isinstance(y, Columns) else Columns(y, {}),
        [mean if abs(mean) > 1e-12 else 0.0 for mean in map(float, means)],
    )
    with suppress(ZeroDivisionError):
        value = y.read(means)
        return value, sum(
            y.read(means + 1e-30j * step).imag * 1e30 * own for step, own in zip(np.eye(len(y)), y, strict=True)
        )


def asked(job):
    return {name: keys for name, keys in job["metrics"].items() if isinstance(name, str)}


def lead_readout(job):
    default = "hajek/guarded" if "probability" in job["design"] else "conditional/guarded"
    return next((readout for readout in job["analysis"]["readouts"] if readout.endswith(OURS)), default)


def segments_of(rows, units, job):
    segments = {}
    for name in job["segments"]:
        segments |= {f"{name}={value}": part for value, part in rows.groupby(rows[name].fillna("null"))}
    ends = ["source"] if job.get("one_user") else job["assignments"].get("segments_by", ["source"])
    for end, name in product(ends, job["assignments"]["segments"]):
        source, target = (rows[column].map(units[name].fillna("null")) for column in "ab")
        values = {"source": source, "target": target, "pair": source + ">" + target}[end]
        segments |= {f"{end}.{name}={value}": part for value, part in rows.groupby(values)}
    return {None: rows} | {name: part for name, part in segments.items() if part["now"].any()}


def percentile_in_arm(totals, nodes, metric, rows, readout, arm, alpha, widening=1):
    """The percentile, its standard error, the matrix by which it varies, and its rounding's variance."""
    keys, (estimator, variance) = totals.job["metrics"][metric], readout.split("/")
    estimator, rows = "conditional" if nodes.complete else estimator, totals.in_span(metric, rows)
    rows = rows[rows[keys["of"]].notna()]
    values = np.array([float(Context(3, ROUND_HALF_UP).plus(Decimal(repr(float(v))))) for v in rows[keys["of"]]])

    def total(of_rows):
        return totals.matrix(rows, of_rows) * totals.launch

    w, w_ij, _ = nodes.weights(estimator, arm)
    a, b = (nodes.members.argmax(axis=1)[totals.units.index.get_indexer(rows[end])] for end in "ab")
    scale = np.where(a == b, 1, np.max(totals.launch))
    weights = pd.Series(np.where(a == b, w[a], w_ij[a, b]) * scale)[(nodes.arm[a] == arm) & (nodes.arm[b] == arm)]
    if weights.empty:
        return None
    is_thin = len(weights) * min(keys["percentile"], 100 - keys["percentile"]) < 1000
    weights = weights.groupby(values[weights.index]).sum()
    distinct, cumulative = weights.index.to_numpy(), (weights.cumsum() / weights.sum()).to_numpy()
    points = cumulative - (weights / 2 / weights.sum()).to_numpy()
    q, z = keys["percentile"] / 100, stats.norm.isf(alpha / 2)

    def step(value):
        return 10.0 ** (Decimal(repr(float(value))).adjusted() - 2) if value else 0

    def quantile(u):
        for (low, a), (high, b) in pairwise(zip(distinct, points, strict=True)):
            if a <= u <= b and high - low < 1.5 * min(step(low), step(high)):
                return low + (high - low) * (u - a) / (b - a)
        return next((v for v, share in zip(distinct, cumulative, strict=True) if share >= u - 1e-12), distinct[-1])

    value = quantile(q)
    if is_thin or len(distinct) == 1:
        return value, None if is_thin else step(value) / 12**0.5, None, 0
    marks = values <= distinct[np.argmin(np.abs(cumulative[:-1] - q).round(12))]
    marked, count = (nodes.in_arm(estimator, arm, total(each))[0] for each in (marks, 1))
    residual = (total(marks) - marked / count * total(1)) / count
    s = (widening * arm_term(nodes.in_arm(estimator, arm, residual)[1], variance)) ** 0.5
    spread, rounding = max(quantile(q + z * s) - value, value - quantile(q - z * s)) / z, step(value) ** 2 / 12
    return value, (spread**2 + rounding) ** 0.5, residual * spread / s if s > 1e-9 else None, rounding


def arm_term(terms, variance):
    gross, deduction = terms[variance.replace("guarded", "linearized")]
    if variance == "guarded":
        return max(gross - deduction, terms["null"], 0)
    return gross if gross < deduction * (1 - 1e-12) else max(gross - deduction, 0)


def percentile_row(totals, nodes, metric, rows, readout, arms, alpha, widening=1):
    control = percentile_in_arm(totals, nodes, metric, rows, readout, arms[0], alpha, widening)
    treatment = percentile_in_arm(totals, nodes, metric, rows, readout, arms[1], alpha)
    if control is None or treatment is None:
        return {"effect": None}
    (mu0, se0, *_), (mu1, se1, *_) = control, treatment
    if None in (se0, se1):
        return figures(mu0, mu1, 0, alpha)
    row = figures(mu0, mu1, se0**2 + se1**2, alpha)
    return row | (fieller(mu0, mu1, se0**2, se1**2, 0, alpha) if row.get("rel_effect_ci_lower") is not None else {})


def expected_differences(events, listings, job):
    """The p-value for the ratio of a segment's metric to the whole's, by metric, treatment and segment."""
    units, job = enrolled(listings, with_spans(job))
    job |= {"metrics": {name: {k: v for k, v in keys.items() if k != "cap"} for name, keys in job["metrics"].items()}}
    rows, nodes, found = place_rows(events, units, job), Nodes.of(units, job["design"]), {}
    totals = Totals(rows, units, job)
    estimator = "conditional" if nodes.complete else lead_readout(job).split("/")[0]

    def in_arm(metric, part, segment, arm):
        if "percentile" in job["metrics"][metric]:
            own = percentile_in_arm(totals, nodes, metric, part[part["now"]], f"{estimator}/guarded", arm, level(job))
            return (own[0], own[2], own[3]) if own and own[2] is not None else None
        y = totals.columns(metric, part, segment, "now")
        own = linearized(y, [nodes.in_arm(estimator, arm, column)[0] for column in y])
        return own and (*own, 0)

    def quotient(top, bottom):
        if top and bottom and abs(bottom[0]) > 1e-12:
            ratio = top[0] / bottom[0]
            return ratio, (top[1] - ratio * bottom[1]) / bottom[0], (top[2] + ratio**2 * bottom[2]) / bottom[0] ** 2

    for (segment, part), (metric, keys) in product([*segments_of(rows, units, job).items()][1:], asked(job).items()):
        arms = range(len(nodes.variants))
        ratios = [quotient(in_arm(metric, part, segment, arm), in_arm(metric, rows, None, arm)) for arm in arms]
        for arm in (arm for arm in arms[1:] if ratios[0] and ratios[arm]):
            terms = [nodes.in_arm(estimator, own, ratios[own][1])[1] for own in (0, arm)]
            gross, deduction = sum(term["linearized"] for term in terms)
            variance = max(gross if gross < deduction else gross - deduction, sum(term["null"] for term in terms))
            variance = sum(arm_term(term, "guarded") for term in terms) if "percentile" in keys else variance
            variance += ratios[0][2] + ratios[arm][2]
            if pvalue := figures(ratios[0][0], ratios[arm][0], variance, 0.05)["pvalue"]:
                found[metric, nodes.variants[arm], segment] = pvalue
    return found


def during_rollout(events, totals, nodes, job):
    """User by user, with the rows whose other end is in the control or not enrolled."""
    units, design, own, counted, twins = totals.units, job["design"], {}, 0, 0
    as_own_events, caps, totals = [], totals.caps, Totals(totals.rows, totals.units, job)
    totals.caps = caps
    anyone = pd.concat([events["a"], events["b"]]).unique()
    pair_job = job | {"dyads": job["dyads"] | {"self_loops": "drop"}}
    for index, (user, unit) in enumerate(units.iterrows()):
        clocks = pd.DataFrame(
            {"start": unit["start"], "exposure": unit["exposure"], "founder": unit["founder"]}, index=anyone
        )
        rows = place_rows(events[(events["a"] == user) | (events["b"] == user)], clocks, pair_job)
        partner = rows["a"] + rows["b"] - user
        arm, is_inside = partner.map(units["arm"]), "cluster" in design and partner.map(units["team"]) == unit["team"]
        rows = rows.assign(partner=partner, arm=arm)[(arm.isna() | (arm == "old")) & ~np.array(is_inside)]
        as_own_events.append(rows[rows["now"]].assign(a=user, b=user))
        if unit["arm"] == "old":
            counted, twins = counted + rows["now"].sum(), twins + (rows["now"] & rows["arm"].notna()).sum()
        for (name, keys), when in product(job["metrics"].items(), WHEN):
            if not keys.keys() & {"ratio", "percentile"}:
                y = own.setdefault((name, when), np.zeros((len(units),) * 2))
                y[index, index] = totals.with_partners(name, rows[rows[when]], user)
    readout, widening, found = lead_readout(job), 1 + twins / max(counted, 1), {}
    for (metric, keys), arm in product(asked(job).items(), range(1, len(nodes.variants))):
        if "percentile" in keys:
            row = percentile_row(
                totals, nodes, metric, pd.concat(as_own_events), readout, (0, arm), level(job), widening
            )
        else:
            is_divided = (keys["horizon"] or "cluster" in design) and only_adds(keys)
            y, x = (
                [own[name, when] for name in keys.get("ratio", [metric])]
                + [totals.users(metric, when)] * bool(is_divided)
                for when in WHEN
            )
            row = nodes.row(
                readout, Columns(y, keys), x if "pre_window" in job else [], y[0], arm, level(job), widening
            )[0]
        found[metric, nodes.variants[arm], None, readout, "rollout"] = row
    return found


def expected_tests(events, listings, job):
    """The p-values of the checks, by their key in the diagnostics, the metric and the treatment."""
    units, job = enrolled(listings, with_spans(job))
    rows, nodes, columns = place_rows(events, units, job), Nodes.of(units, job["design"]), {}
    totals = Totals(rows, units, job)
    early = before_exposure(events, units, nodes, job) if "time" in job["assignments"] else {}
    for name, keys in asked(job).items():
        if "pre_window" in job and not keys.keys() & {"ratio", "percentile"}:
            columns["pre_period", name] = [totals.directed(name, rows, None, "before")]
        if "timeline" in job["analysis"] and keys.keys() & {"sum", "count"}:
            later = rows["t"] >= (job["window"]["start"] + window_end(job)) / 2
            columns["change", name] = [
                totals.uncapped(name, rows[rows["now"] & own]) * totals.launch for own in (later, True)
            ]
    return early | {
        (*key, nodes.variants[arm]): nodes.row(job["analysis"]["readouts"][0], y, [], y[0], arm, 0.05)[0].get("pvalue")
        for (key, y), arm in product(columns.items(), range(1, len(nodes.variants)))
    }


def before_exposure(events, units, nodes, job):
    """Each user's rows before their own exposure, with any partner."""
    rows = events[events["t"].between(job["window"]["start"], window_end(job), "left")] if "window" in job else events
    early = [rows[end][rows["t"] < rows[end].map(units["exposure"])] for end in ("a" if job.get("one_user") else "ab")]
    x, y = pd.concat(early).value_counts().reindex(units.index, fill_value=0).to_numpy() @ nodes.members, nodes.size
    w, found = 1 / nodes.chances[nodes.arm, np.arange(len(y))], {}
    for arm, name in list(enumerate(nodes.variants))[1:]:
        arms = [nodes.arm == 0, nodes.arm == arm]
        ratios, chance = [w[own] @ x[own] / (w[own] @ y[own]) for own in arms], [1 / w[own].mean() for own in arms]
        apart = sum(
            ((w * (x - r * y))[own] ** 2).sum() / (w[own] @ y[own]) ** 2 for r, own in zip(ratios, arms, strict=True)
        )
        total, users = (np.average([w[own] @ v[own] for own in arms], weights=chance) for v in (x, y))
        squares = [((w * (x - total / users * y))[own] ** 2).sum() * c for own, c in zip(arms, chance, strict=True)]
        together = np.average(squares, weights=chance) * sum(1 / c for c in chance) / users**2
        found["before_exposure", "rows", name] = figures(*ratios, max(apart, together), 0.05)["pvalue"]
    return found


def periods(rows, job):
    if "timeline" in job["analysis"]:
        step = int(job["analysis"]["timeline"][:-1])
        for number, start in enumerate(range(job["window"]["start"], window_end(job), step), 1):
            yield number, rows["now"] & rows["t"].between(start, start + step, inclusive="left")


def level(job):
    """The α of the latest look that the window has completed."""
    alpha, window, monitor = job["analysis"]["alpha"], job.get("window"), job.get("monitor")
    if not monitor:
        return alpha
    looks = np.ceil((monitor["until"] - window["start"]) / int(monitor["every"][:-1]))
    return 0.8 * alpha if window["end"] >= monitor["until"] else 0.2 * alpha / (looks - 1)


def window_end(job):
    window, monitor = job.get("window", {"end": np.inf}), job.get("monitor")
    if monitor and window["end"] < monitor["until"]:
        return window["end"] - (window["end"] - window["start"]) % int(monitor["every"][:-1])
    return monitor["until"] if monitor else window["end"]


def enrol(listings, job):
    """One row for each unit, with its `exposure` and its `start`."""
    keys, rows = job["assignments"], listings.dropna(subset="id").assign(exposure=-np.inf, start=-np.inf)
    if "since" in keys:
        rows["start"] = rows[keys["since"]].fillna(-np.inf)
        rows = rows[rows["start"] < window_end(job)]
    if "time" in keys:
        times = rows[keys["time"]]
        late = times >= window_end(job)
        rows["exposure"] = times.mask(late).fillna(np.inf)
        if keys["unexposed"] == "drop":
            rows = rows[rows["exposure"] < np.inf]
        else:
            rows = rows[~late | late.groupby(rows["id"]).transform("all")]
    if keys.get("conflicts") == "first":
        rows = rows[rows["exposure"] == rows.groupby("id")["exposure"].transform("min")]
    rows = rows[rows.groupby("id")["arm"].transform("nunique") == 1]
    units = rows.sort_values("exposure").drop_duplicates("id").set_index("id")
    start = units["start"].clip(lower=job.get("window", {}).get("start"))
    return units.assign(
        founder="cluster" not in job["design"] or start == start.groupby(units["team"]).transform("min")
    )


def place_rows(events, units, job):
    """The rows between enrolled units, each marked `now` if it counts in the window, or `before` in the pre-period."""
    rows = events[events["a"].isin(units.index) & events["b"].isin(units.index)].assign(now=True, before=False)
    if "window" in job:
        rows["now"] = rows["t"].between(job["window"]["start"], window_end(job), inclusive="left")
    if "pre_window" in job:
        rows["before"] = rows["t"].between(*job["pre_window"].values(), inclusive="left")
    rows = rows[rows["now"] | rows["before"]]
    if event := job["dyads"].get("event_id"):
        rows = rows.sort_values("t", ascending=job["dyads"]["keep"] == "first")
        rows = rows[rows[event].isna() | ~rows.duplicated([event, "a", "b"])]
    if job["dyads"]["self_loops"] == "drop":
        rows = rows[rows["a"] != rows["b"]]
    a, b = (units.loc[rows[end], ["start", "exposure"]].set_axis(rows.index) for end in "ab")
    since, exposure = np.maximum(a["start"], b["start"]), np.minimum(a["exposure"], b["exposure"])
    rows = rows.assign(before=rows["before"] & rows["a"].map(units["founder"]) & rows["b"].map(units["founder"]))
    unclocked, clock = rows["now"] & (rows["t"] >= since), np.maximum(since, exposure)
    now = unclocked & (rows["t"] >= exposure)
    clock = clock.replace(-np.inf, job.get("window", {}).get("start", 0))
    if within := job["assignments"].get("within"):
        now &= rows["t"] < clock + int(within[:-1])
    return rows.assign(now=now, clock=clock, unclocked=unclocked)


@dataclass
class Totals:
    rows: pd.DataFrame
    units: pd.DataFrame
    job: dict
    beginnings: dict = field(default_factory=dict)

    def matrix(self, rows, values):
        """Y_ij, the total from unit i to unit j."""
        y = np.zeros((len(self.units),) * 2)
        np.add.at(y, tuple(self.units.index.get_indexer(rows[end]) for end in "ab"), values)
        return y

    @property
    def launch(self):
        """What each Y_ij is multiplied by: 1/traffic between two nodes, where there are clusters or kept self-loops."""
        design = self.job["design"]
        if "cluster" not in design and self.job["dyads"]["self_loops"] == "drop":
            return 1
        node = np.asarray(self.units[design["cluster"]] if "cluster" in design else self.units.index)
        return np.where(node[:, None] == node, 1, 1 / design.get("traffic", 1))

    def in_span(self, name, rows):
        keys = self.job["metrics"][name]
        rows = rows[rows["clock"] + keys["horizon"] <= window_end(self.job)] if keys["horizon"] else rows
        return (
            rows[rows["before"] | (rows["t"] - rows["clock"]).between(*keys["span"], "left")] if keys["span"] else rows
        )

    def mature(self, name):
        clock = np.maximum(self.units["start"], self.units["exposure"]).replace(
            -np.inf, self.job.get("window", {}).get("start", 0)
        )
        horizon = self.job["metrics"][name]["horizon"]
        return (clock + horizon <= window_end(self.job)).to_numpy(float) if horizon else np.ones(len(clock))

    def users(self, name, when, inside=1):
        """Those by whom a total of one user's events is divided."""
        return np.diag(inside * self.mature(name) * (self.units["founder"].to_numpy() | (when == "now")))

    @cached_property
    def without_spans(self):
        metrics = {name: keys | {"span": None, "horizon": 0} for name, keys in self.job["metrics"].items()}
        totals = Totals(self.rows, self.units, self.job | {"metrics": metrics})
        totals.caps = self.caps
        return totals

    def columns(self, metric, rows, segment, when):
        """The metric's one, or the two of which it is the ratio."""
        keys = self.job["metrics"][metric]
        y = [self.directed(name, rows, segment, when) for name in keys.get("ratio", [metric])]
        if not self.job.get("one_user") or "ratio" in keys:
            return Columns(y, keys)
        inside = np.ones(len(self.units))
        if by_user := (segment or "").startswith("source."):
            column, _, value = segment.removeprefix("source.").partition("=")
            inside = (self.units[column].fillna("null") == value).to_numpy(float)
        if keys["horizon"]:
            return [y[0], self.users(metric, when, inside)]
        if by_user or "cluster" in self.job["design"]:
            return [y[0] * (inside.mean() if when == "now" else 1), self.users(metric, when, inside)]
        return y

    def directed(self, name, rows, segment, when):
        return self.capped(name, rows, segment, when) * self.launch

    def capped(self, name, rows, segment, when):
        keys = self.job["metrics"][name]
        if keys.get("both_ways") and "." in (segment or ""):
            column, _, value = segment.partition(".")[2].partition("=")
            inside = [(self.units[column].fillna("null") == own).to_numpy() for own in value.split(">")]
            counts = np.outer(*inside) if inside[1:] else np.outer(inside[0], np.ones(len(self.units), bool))
            y = self.uncapped(name, self.rows[self.rows[when]]) * (counts | counts.T)
        else:
            y = self.uncapped(name, rows[rows[when]])
        return y * self.share_kept(name, lambda part: undirected(self.uncapped(part, rows[rows[when]])))

    def share_kept(self, name, totals_of):
        """capped/total, for each pair. A ratio's parts both take the smaller."""
        totals = {part: 1.0 * totals_of(part) for part in self.job["metrics"][name].get("cut_by", [name])}
        shares = [
            np.divide(s.clip(*self.caps[part]), s, out=np.ones_like(s), where=s != 0) for part, s in totals.items()
        ]
        return np.min(shares, axis=0)

    @cached_property
    def caps(self):
        caps = {name: keys.get("cap", np.inf) for name, keys in self.job["metrics"].items()}
        for name in (name for name, cap in caps.items() if isinstance(cap, dict)):
            whole = np.triu(undirected(self.uncapped(name, self.rows[self.rows["now"]])))
            caps[name] = (
                np.quantile(whole[whole != 0], caps[name]["quantile"], method="inverted_cdf") if whole.any() else np.inf
            )
        return {name: cap if isinstance(cap, list) else [-np.inf, cap] for name, cap in caps.items()}

    def with_partners(self, name, rows, user):
        """One user's total over their pairs."""
        return self.by_partner(name, rows, user) @ self.share_kept(name, lambda part: self.by_partner(part, rows, user))

    def by_partner(self, name, rows, user):
        partner, everyone = pd.factorize(rows["partner"])
        keys, rows = self.job["metrics"][name], self.in_span(name, rows.assign(partner=partner))
        if "steps" in keys:
            return np.bincount(rows["partner"], began(rows, keys, self.job), len(everyone)) > 0
        if "days" in keys:
            return np.bincount(rows["partner"][one_a_day(rows, keys["days"]).index], minlength=len(everyone))
        text = keys.get("sum") or keys.get("count") or keys["pairs"]
        values = 1 if text == "*" else rows.eval(text).fillna(0).to_numpy(float)
        sent, received = (
            np.bincount(rows["partner"], values * (rows[end] == user).to_numpy(float), len(everyone)) for end in "ab"
        )
        if "pairs" in keys:
            return (np.minimum(sent, received) if keys["both_ways"] else sent + received) >= keys["at_least"]
        return sent + received

    def uncapped(self, name, rows):
        keys, rows = self.job["metrics"][name], self.in_span(name, rows)
        if "steps" in keys:
            if name not in self.beginnings:
                own = self.in_span(name, self.rows)
                self.beginnings[name] = pd.concat([began(own[own[when]], keys, self.job) for when in WHEN])
            return np.triu(undirected(self.matrix(rows, self.beginnings[name][rows.index])) > 0) * 1.0
        if "days" in keys:
            return self.matrix(one_a_day(rows, keys["days"]), 1)
        text = keys.get("sum") or keys.get("count") or keys["pairs"]
        y = self.matrix(rows, 1 if text == "*" else rows.eval(text).fillna(0).to_numpy(float))
        if "pairs" in keys:
            return np.triu((np.minimum(y, y.T) if keys["both_ways"] else undirected(y)) >= keys["at_least"]) * 1.0
        return y


def began(rows, keys, job):
    """1 for each row that begins a pair's funnel which counts, and which gets to the tally's `end`."""
    found, texts = pd.Series(0.0, rows.index), [next(iter(step.values())) for step in keys["steps"]]
    meets = [pd.Series(True, rows.index) if text == "*" else rows.eval(text) for text in texts]
    by_pair = {}
    for row in zip(rows.index, rows["a"], rows["b"], rows["t"], rows["before"], rows["clock"], *meets, strict=True):
        by_pair.setdefault(frozenset(row[1:3]), []).append(Event(*row[:6], row[6:]))
    for own in by_pair.values():
        time = start = min((row.t for row in own if row.meets[0]), default=np.inf)
        first = [row for row in own if row.meets[0] and row.t == start]
        for k, step in list(enumerate(keys["steps"]))[1:] if keys["end"] == "last" else ():
            later = [row for row in own if row.meets[k] and (row.t > time or (row.t == time and not row.meets[k - 1]))]
            later = [row for row in later if "reply" not in step or any(row.a != other.a for other in first)]
            time = min((row.t for row in later), default=np.inf)
        for row in first:
            end = job["pre_window"]["end"] if row.before else window_end(job)
            end = min(end, row.clock + keys["span"][1]) if keys["span"] and not row.before else end
            found[row.index] = float(time < start + keys["within"] <= end if keys["within"] else time < np.inf)
    return found


def one_a_day(rows, condition):
    rows = rows if condition == "*" else rows.query(condition)
    ends = {"a": np.minimum(rows["a"], rows["b"]), "b": np.maximum(rows["a"], rows["b"])}
    return pd.DataFrame(ends | {"day": rows["t"] // TICKS_A_DAY}).drop_duplicates()


def undirected(y):
    """S_ij, with Y_ii on the diagonal."""
    return y + y.T - np.diag(np.diag(y))


@dataclass
class Nodes:
    members: np.ndarray  # by unit and node
    arm: np.ndarray
    stratum: np.ndarray
    chances: np.ndarray  # by arm and node
    variants: list
    complete: bool

    @classmethod
    def of(cls, units, design):
        node = pd.factorize(units[design["cluster"]] if "cluster" in design else units.index)[0]
        first, variants = units.groupby(node).first(), ["old", "new"]
        if "split" in design:
            by_stratum = "old" not in design["split"]
            splits = [design["split"][str(own)] if by_stratum else design["split"] for own in first["region"]]
            variants = list(splits[0])
            chances = np.array([[split[name] / sum(split.values()) for split in splits] for name in variants])
        else:
            chances = np.array([1 - first[design["probability"]], first[design["probability"]]])
        stratum = first[design["stratum"]].to_numpy() if "stratum" in design else np.zeros(len(first))
        arm = first["arm"].map(variants.index).to_numpy()
        return cls(np.eye(len(first))[node], arm, stratum, chances, variants, design["kind"] == "complete")

    def __post_init__(self):
        self.n, self.size = len(self.members), self.members.sum(axis=0)
        self.same = self.stratum[:, None] == self.stratum
        self.apart = 1 - np.eye(len(self.arm))

    def between(self, y):
        """S_ij between nodes, and Y_ii."""
        s = undirected(self.members.T @ y @ self.members)
        return s * self.apart, np.diag(s)

    def weights(self, estimator, arm):
        """w_i and w_ij, as if each node were in the arm, and m."""
        m, everyone = (self.same & (self.arm == arm)).sum(axis=1), self.same.sum(axis=1)
        if estimator != "conditional":
            return 1 / self.chances[arm], 1 / np.outer(self.chances[arm], self.chances[arm]), m
        w = everyone / m
        return w, np.where(self.same, everyone * (everyone - 1) / (m * (m - 1)), np.outer(w, w)), m

    def centred(self, values, among):
        return values - (self.same * among) @ values / (self.same * among).sum(axis=1)

    def in_arm(self, estimator, arm, y, delta=0):
        """The mean, and each variance's term as what it adds and what it subtracts."""
        (s, loop), (w, w_ij, m), inside = self.between(y), self.weights(estimator, arm), self.arm == arm
        w_ij, n = w_ij * np.outer(inside, inside), self.n
        a = (w_ij * s).sum(axis=1)
        r, p, q = a + inside * w * loop, ((w_ij * s) ** 2).sum() / 2, (w_ij * s**2).sum() / 2
        d = (w * self.size)[inside].sum() if estimator == "hajek" else n
        mean, c = (a.sum() / 2 + (w * loop)[inside].sum()) / d, s.sum(axis=1) + loop
        if estimator == "conditional":
            e, c = self.centred(r, inside) * np.sqrt(m / (m - 1)), self.centred(c, 1)
        elif estimator == "hajek":
            e, c = r - w * self.size * mean, c - self.size * y.sum() / n
        else:
            e = r
        triads = (1 - 1 / w) @ a**2 + (r**2 - a**2).sum(), (1 - 1 / w) @ ((w_ij * s) ** 2).sum(axis=1)
        return mean, {
            "plugin": np.array([r @ r, p]) / n**2,
            "degree": np.array([p + 2 * delta * q + triads[0], triads[1]]) / n**2,
            "linearized": np.array([(e[inside] ** 2).sum(), p]) / d**2,
            "bound": np.array([(e[inside] ** 2).sum() + 2 * q, p]) / d**2,
            "null": (w @ c**2 + (s**2 * (np.outer(w - 1, w - 1) - 1)).sum() / 2) / n**2,
        }

    def row(self, readout, y, x, linked, treatment, alpha, widening=1, control=0):
        """`y` has the metric's columns, and `x` the same in the pre-period. Also gives θ."""
        estimator, variance = readout.split("/")
        estimator, arms = "conditional" if self.complete else estimator, (control, treatment)

        def mean(arm, column):
            return self.in_arm(estimator, arm, column)[0]

        def null(arm, u, v):
            return (self.in_arm(estimator, arm, u + v)[1]["null"] - self.in_arm(estimator, arm, u - v)[1]["null"]) / 4

        found = {arm: linearized(y, [mean(arm, column) for column in y]) for arm in arms}
        if not all(found.values()):
            return {"effect": None}, []
        mu, z = ({arm: own[index] for arm, own in found.items()} for index in range(2))
        xx = np.array([[sum(null(arm, u, v) for arm in arms) for v in x] for u in x]).reshape(len(x), len(x))
        theta = np.linalg.pinv(xx, 1e-10) @ [sum(null(arm, u, z[arm]) for arm in arms) for u in x] if x else []
        for arm, (t, column) in product(arms, zip(theta, x, strict=True)):
            mu[arm], z[arm] = mu[arm] - t * (mean(arm, column) - column.sum() / self.n), z[arm] - t * column
        links = self.between(linked)[0] > 0
        degrees = [(self.weights(estimator, a)[1] * links)[self.arm == a][:, self.arm == a].sum(axis=1) for a in arms]
        deltas = {"degree_mean": max(map(sum, degrees)) / self.n, "degree_max": max(map(max, degrees)), "degree=3": 3}
        terms = [self.in_arm(estimator, arm, z[arm], deltas.get(variance, 0))[1] for arm in arms]
        name = "degree" if variance in deltas else variance.replace("guarded", "linearized")
        terms[0] = {key: widening * term for key, term in terms[0].items()}
        own = np.array([term[name] for term in terms])
        v0, v1 = own[:, 0] if own[:, 0].sum() < own[:, 1].sum() else own[:, 0] - own[:, 1]
        floor = sum(term["null"] for term in terms) if variance == "guarded" else 0
        row = figures(mu[control], mu[treatment], max(v0 + v1, floor), alpha)
        if variance in OURS and row.get("rel_effect_ci_lower") is not None:
            row |= fieller(mu[control], mu[treatment], v0, v1, floor, alpha)
        return row, theta

    def comparator(self, estimator, y, treatment, alpha):
        own = {"unit_total": undirected(y).sum(axis=1), "unit_up": y.sum(axis=0)}.get(estimator, y.sum(axis=1))
        arms = {arm: self.arm == arm for arm in (0, treatment)}
        means = [
            own[inside].mean() if estimator == "ordinary" else (own / self.chances[arm])[inside].sum() / self.n
            for arm, inside in arms.items()
        ]
        return figures(*means, sum(own[inside].var(ddof=1) / inside.sum() for inside in arms.values()), alpha)

    def role(self, name, y, treatment):
        arms, c = [0, treatment], np.zeros((len(self.variants),) * 2)
        c[np.ix_(arms, arms)] = ROLES[name]
        m, everyone = (self.same & (self.arm[:, None] == self.arm)).sum(axis=1), self.same.sum(axis=1)
        inside = everyone * (everyone - 1) / (m[:, None] * (m - (self.arm[:, None] == self.arm)))
        phi = np.where(self.same, inside, np.outer(everyone / m, everyone / m)) * c[np.ix_(self.arm, self.arm)] * y
        phi = phi + phi.T
        gross = (m / (m - 1) * self.centred(phi.sum(axis=1), self.arm[:, None] == self.arm) ** 2).sum()
        linearized = gross if gross < (phi**2).sum() / 2 else gross - (phi**2).sum() / 2
        w, r, k, null = {a: self.weights("conditional", a)[0] for a in arms}, c.sum(axis=1), c.sum(axis=0), 0
        for a in arms:
            null += w[a] @ self.centred(r[a] * y.sum(axis=1) + k[a] * y.sum(axis=0), 1) ** 2
            null += sum(w[a] @ (c[a, b] * y + c[b, a] * y.T) ** 2 @ w[b] for b in arms) / 2
            null -= (w[a] @ (r[a] * y + k[a] * y.T) ** 2).sum()
        return {"effect": phi.sum() / 2 / self.n, "effect_se": max(linearized, null) ** 0.5 / self.n or None}

    def beyond(self, y, x, partners, treatment):
        s, x, e = undirected(y), undirected(x), np.zeros_like(y)
        variants = np.minimum.outer(self.arm, self.arm) * len(self.variants) + np.maximum.outer(self.arm, self.arm)
        for alike in (variants == value for value in np.unique(variants)):
            e[alike] = s[alike] - (s[alike].sum() / x[alike].sum() if x[alike].sum() else 0) * x[alike]
        b = ((undirected(partners) > 0) * (e.sum(axis=1)[:, None] - e)).sum(axis=0)
        treated, control = b[self.arm == treatment], b[self.arm == 0]
        variance = b.var(ddof=1) * (1 / len(treated) + 1 / len(control))
        return {"effect": treated.mean() - control.mean(), "effect_se": variance**0.5 or None}


def figures(control, treatment, variance, alpha):
    effect, se, z = treatment - control, max(variance, 0) ** 0.5, stats.norm.isf(alpha / 2)
    row = {"control_mean": control, "treatment_mean": treatment, "effect": effect}
    if se < 1e-7:
        return row | {"pvalue": None}
    row |= {"effect_se": se, "effect_ci_lower": effect - z * se, "pvalue": 2 * stats.norm.sf(abs(effect) / se)}
    if abs(control) < 1e-12:
        return row | {"rel_effect": None}
    ends = {"rel_effect": effect, "rel_effect_ci_lower": effect - z * se, "rel_effect_ci_upper": effect + z * se}
    return row | {name: value / abs(control) for name, value in ends.items()}


def fieller(control, treatment, v0, v1, null, alpha, v01=0):
    z = stats.norm.isf(alpha / 2)
    roots = np.roots([control**2 - z**2 * v0, -2 * (control * treatment - z**2 * v01), treatment**2 - z**2 * v1])
    ends = [None]
    if (
        min(abs(treatment), abs(v0 + v1 - 2 * v01)) < 1e-12
    ):  # the two roots meet, and rounding decides whether they are real
        ends = [ANY]
    elif control**2 > z**2 * v0 and np.isreal(roots).all() and np.polyval([v0, -2 * v01, v1], treatment / control) > 0:
        widened = (treatment - control + np.array([-z, z]) * max(null, 0) ** 0.5) / abs(control)
        ends = sorted([*np.sign(control) * (roots - 1), *widened])
    return {"rel_effect_ci_lower": ends[0], "rel_effect_ci_upper": ends[-1]}
