"""Coverage on real interaction logs, with a 10% lift added to treated pairs. Ours."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadspark.errors import InputError
from dyadspark.moments.network import Network
from dyadspark.studies.read_graph import Log, read_log
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study, gather, summarize

LIFT = 0.1
WIDEST = "hajek/degree_max"
READOUTS = ["hajek/plugin", "hajek/degree_mean", WIDEST, "conditional/guarded"]


def named_logs(settings: Settings, study: str, timed: bool = False) -> list[tuple[str, Log]]:
    if len(settings.columns) not in (0, 1, len(settings.logs)):
        raise InputError("give --columns once, or once for each --log.")
    columns = list(settings.columns or ["1,2"]) * len(settings.logs)
    names = [path.name if sum(p.name == path.name for p in settings.logs) == 1 else str(path) for path in settings.logs]
    read = [(name, read_log(path, wanted)) for name, path, wanted in zip(names, settings.logs, columns, strict=False)]
    if not (read := [(name, log) for name, log in read if log.time is not None or not timed]):
        raise InputError(f"the study {study!r} needs at least one --log FILE{' with a time column' if timed else ''}.")
    return read


def logs(settings: Settings) -> Study:
    parts, read = [], named_logs(settings, "logs")
    for name, log in read:
        network, rng = halved_network(log), settings.rng()
        truth = LIFT * network.totals[:, 0].sum() / log.nodes
        for p in (0.5, 0.3, 0.1):
            rows = _repeat(network, p, settings.repeats or 1000, rng)
            part = summarize(rows, truth, log=name, p=p).set_index("readout", drop=False)
            parts.append(part.assign(width=part["mean_se"] / part.loc[WIDEST, "mean_se"]))
    panels = [
        [Panel("p", "coverage", reference=0.95, only={"log": name}), Panel("p", "width", only={"log": name})]
        for name, _ in read
    ]
    panels = [sum(panels[index : index + 2], []) for index in range(0, len(panels), 2)]
    return Study(f"Coverage on real logs; width is relative to {WIDEST}", gather(parts, ["coverage", "width"]), panels)


def halved_network(log: Log) -> Network:
    """Counts rows. With times, the later half is the experiment and the earlier its pre-period."""
    values = np.ones((len(log.source), 1))
    if log.time is not None:
        later = log.time >= np.sort(log.time)[len(log.time) // 2]
        values = np.column_stack([later, ~later]).astype(float)
    network = Network.from_rows(log.source, log.target, values, log.nodes)
    return replace(network, linked=(network.totals[:, 0] > 0).astype(float), pre_rows=network.totals[:, -1])


def _repeat(network: Network, p: float, repeats: int, rng: np.random.Generator) -> list[dict[str, object]]:
    has_history, count = network.totals.shape[1] > 1, len(network.loops)
    plain, cuped = Experiment(p, READOUTS), Experiment(p, READOUTS[-1:], cuped=has_history)
    nodes, rows = plain.nodes(count), []
    for _ in range(repeats):
        treated, totals = plain.draw(count, rng), network.totals.copy()
        totals[:, 0] *= 1 + LIFT * treated[network.lo] * treated[network.hi]
        lifted = replace(network, totals=totals)
        rows += plain.rows(
            plain.moments(replace(lifted, totals=totals[:, :1], loops=network.loops[:, :1]), nodes, treated)
        )
        if has_history:
            rows += [row | {"readout": "with CUPED"} for row in cuped.rows(cuped.moments(lifted, nodes, treated))]
    return rows
