"""The read-out `audience` of docs/method.md, word for word. It imports nothing from the package.

A column is three matrices by node: O_i on a diagonal, s_ij, and c_ij. A job may have a `ramp` of traffic by time.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

from tests.reference.literal import (
    WHEN,
    Columns,
    Nodes,
    Totals,
    asked,
    enrolled,
    fieller,
    figures,
    level,
    linearized,
    periods,
    place_rows,
    undirected,
    window_end,
    with_spans,
)

READOUT = "audience/guarded"
# Added to a partner's id, so that each end of a pair has a total of its own.
INSIDE, OUTSIDE = 1000, 2000


@dataclass
class Audience:
    job: dict
    nodes: Nodes
    pairs: Totals
    ends: Totals

    @classmethod
    def of(cls, events, listings, job):
        units, job = enrolled(listings, with_spans(job))
        pairs, anyone, rows = Totals(place_rows(events, units, job), units, job), np.unique(events[["a", "b"]]), []
        for user, unit in units.iterrows():
            clocks = pd.DataFrame({name: unit[name] for name in ("start", "exposure", "founder")}, index=anyone)
            own = place_rows(events[(events["a"] == user) != (events["b"] == user)], clocks, job)
            partner = units.reindex(own["a"] + own["b"] - user).set_axis(own.index)
            is_inside = np.where(own["before"], partner["founder"].eq(True), own["t"] >= partner["start"])
            shift = np.where(is_inside, INSIDE, OUTSIDE)
            rows.append(own.assign(**{end: own[end] + shift * (own[end] != user) for end in "ab"}))
        rows = pd.concat(rows, ignore_index=True)
        everyone = pd.DataFrame(index=[*units.index, *(units.index + INSIDE), *(anyone + OUTSIDE)])
        ends = Totals(rows, everyone, job)
        ends.caps = pairs.caps
        return cls(job, Nodes.of(units, job["design"]), pairs, ends)

    def column(self, name, when, picked=lambda rows: rows, has_caps=True):
        n, members, traffic = self.nodes.n, self.nodes.members, self.job["design"]["traffic"]

        def both(totals):
            """Each pair's total, and the same with each row over the traffic of its time."""
            rows = picked(totals.rows)
            rows = rows[rows[when]]
            kept = totals.share_kept(name, lambda part: undirected(totals.uncapped(part, rows))) if has_caps else 1
            r = pd.Series(traffic, rows.index, float)
            for start, share in self.job.get("ramp", {}).items() if when == "now" else ():
                r[rows["t"] >= start] = share
            by_step = (undirected(totals.uncapped(name, rows[r == share])) / share for share in {traffic, *r})
            return undirected(totals.uncapped(name, rows)) * kept, sum(by_step) * kept

        (whole, s), (own, scaled) = both(self.pairs), both(self.ends)
        outside = own[:n, 2 * n :].sum(axis=1) @ members + self.nodes.between(np.triu(whole))[1]
        between = [members.T @ each @ members * self.nodes.apart for each in (s, (scaled - own)[:n, n : 2 * n])]
        return np.array([np.diag(outside), *between])

    def weights(self):
        nodes = self.nodes
        alike = nodes.arm[:, None] == nodes.arm
        m, everyone = (nodes.same & alike).sum(axis=1), nodes.same.sum(axis=1)
        inside = everyone * (everyone - 1) / (m[:, None] * (m - alike))
        return everyone / m, np.where(nodes.same, inside, np.outer(everyone / m, everyone / m)), m

    def in_arm(self, arm, y):
        """μ_a, R_ia and φ_ij."""
        (w, w_ij, _), inside, control = self.weights(), self.nodes.arm == arm, self.nodes.arm == 0
        stand_in = np.outer(inside, control) * y[2]
        phi, own = w_ij * (np.outer(inside, inside) * y[1] - stand_in - stand_in.T), inside * w * np.diag(y[0])
        return (own.sum() + phi.sum() / 2) / self.nodes.n, own + phi.sum(axis=1), phi

    def spread(self, first, second):
        m, alike = self.weights()[2], self.nodes.arm[:, None] == self.nodes.arm
        return (
            m / (m - 1) * self.nodes.centred(first, alike) * self.nodes.centred(second, alike)
        ).sum() / self.nodes.n**2

    def null(self, arm, y):
        (o, s, c), (w, w0) = y, (self.nodes.weights("conditional", own)[0] for own in (arm, 0))
        u = s - c
        of_nodes = w @ (self.nodes.centred(np.diag(o) + u.sum(axis=1), 1) ** 2 - (u**2).sum(axis=1))
        of_pairs = w @ s**2 @ w / 2 + w @ c**2 @ w0 if arm else w @ (u - c.T) ** 2 @ w / 2
        return (of_nodes + of_pairs) / self.nodes.n**2

    def row(self, y, x, arms, alpha):
        def mean(arm, column):
            return self.in_arm(arm, column)[0]

        def null(arm, u, v):
            return (self.null(arm, u + v) - self.null(arm, u - v)) / 4

        found = {arm: linearized(y, [mean(arm, column) for column in y]) for arm in arms}
        if not all(found.values()):
            return {"effect": None}
        mu, z = ({arm: own[index] for arm, own in found.items()} for index in range(2))
        xx = np.array([[sum(null(arm, u, v) for arm in arms) for v in x] for u in x]).reshape(len(x), len(x))
        varies = np.diag(xx) > 1e-20
        xy = [sum(null(arm, u, z[arm]) for arm in arms) for u in x]
        theta = np.linalg.pinv(xx * np.outer(varies, varies), 1e-10) @ xy if x else []
        for arm, (t, column) in product(arms, zip(theta, x, strict=True)):
            overall = (column[0].sum() + column[1].sum() / 2 - column[2].sum()) / self.nodes.n
            mu[arm], z[arm] = mu[arm] - t * (mean(arm, column) - overall), z[arm] - t * column
        (_, r0, phi0), (_, r1, phi1) = (self.in_arm(arm, z[arm]) for arm in arms)
        gross, v01 = np.array([self.spread(r0, r0), self.spread(r1, r1)]), self.spread(r0, r1)
        net = gross - np.array([(phi0**2).sum(), (phi1**2).sum()]) / 2 / self.nodes.n**2
        (v0, v1), floor = gross if net.sum() < 2 * v01 else net, sum(self.null(arm, z[arm]) for arm in arms)
        row = figures(*mu.values(), max(v0 + v1 - 2 * v01, floor), alpha)
        if row.get("rel_effect_ci_lower") is not None:
            row |= fieller(*mu.values(), v0, v1, floor, alpha, v01)
        return row

    def columns(self, metric, when, picked=lambda rows: rows):
        if when == "before" and "pre_window" not in self.job:
            return []
        keys = self.job["metrics"][metric]
        return Columns([self.column(name, when, picked) for name in keys.get("ratio", [metric])], keys)

    def segments(self):
        """Each with the function that picks its rows."""
        found, rows = {None: lambda rows: rows}, pd.concat([self.pairs.rows, self.ends.rows])
        for name in self.job["segments"]:
            for value in rows[rows["now"]][name].fillna("null").unique():
                found[f"{name}={value}"] = lambda rows, name=name, value=value: rows[rows[name].fillna("null") == value]
        return found


def with_audience(on_pairs, events, listings, job):
    """The rows of a job that names `audience` first, from those that it has without."""
    audience = Audience.of(events, listings, job)
    job, variants = audience.job, audience.nodes.variants
    metrics = [name for name, keys in asked(job).items() if "percentile" not in keys]
    found = {
        key: row
        for key, row in on_pairs.items()
        if key[0] not in metrics or not (isinstance(key[-1], int) or str(key[-1]).startswith("against"))
    }
    others = list(combinations(range(1, len(variants)), 2)) * (job["analysis"].get("compare") == "all")
    for metric, (segment, picked) in product(metrics, audience.segments().items()):
        y, x = (audience.columns(metric, when, picked) for when in WHEN)
        own = {(arm, None): audience.row(y, x, (0, arm), level(job)) for arm in range(1, len(variants))}
        for arms in () if segment else others:
            own[arms[1], f"against {variants[arms[0]]}"] = audience.row(y, x, arms, level(job))
        for number, _ in () if segment else periods(audience.pairs.rows, job):
            y = audience.columns(metric, "now", lambda rows, number=number: rows[dict(periods(rows, job))[number]])
            for arm in range(1, len(variants)):
                own[arm, number] = audience.row(y, x, (0, arm), job["analysis"]["alpha"])
        is_early = not audience.pairs.mature(metric).any()
        for (arm, part), row in own.items():
            found[metric, variants[arm], segment, READOUT, part] = {"effect": None} if is_early else row
    return found


def audience_tests(events, listings, job):
    """The p-values of the checks that go by the leading read-out."""
    audience, columns = Audience.of(events, listings, job), {}
    job, variants = audience.job, audience.nodes.variants
    for name, keys in asked(job).items():
        if "pre_window" in job and not keys.keys() & {"ratio", "percentile"}:
            columns["pre_period", name] = [audience.column(name, "before")]
        if "timeline" in job["analysis"] and keys.keys() & {"sum", "count"}:
            middle = (job["window"]["start"] + window_end(job)) / 2
            columns["change", name] = [
                audience.column(name, "now", lambda rows, start=start: rows[rows["t"] >= start], has_caps=False)
                for start in (middle, 0)
            ]
    return {
        (*key, variants[arm]): audience.row(y, [], (0, arm), 0.05).get("pvalue")
        for (key, y), arm in product(columns.items(), range(1, len(variants)))
    }
