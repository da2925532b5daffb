"""The public functions. Spark is imported only when one is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis, Strategy
from dyadspark.spec.design import Design
from dyadspark.spec.metrics import Metric
from dyadspark.spec.window import Window


def analyze(
    dyads: Any,
    assignments: Any,
    *,
    source: str,
    target: str,
    unit: str,
    variant: str,
    design: Design,
    metrics: Mapping[str, Metric],
    time: str | None = None,
    time_unit: str = "s",
    window: Window | None = None,
    pre_window: Window | None = None,
    self_loops: str = "drop",
    segments: Sequence[str] = (),
    readouts: Sequence[str] | None = None,
    alpha: float = 0.05,
    correction: str = "none",
    strategy: Strategy = Strategy(),
    experiment: str | None = None,
) -> Result:
    """Estimates what launching each treatment to everyone would do to each metric.

    Args:
        dyads: A Spark or pandas DataFrame with one row for each event between two users.
        assignments: The same with the enrolled units, idle ones too. Repeated rows count once.
        source: The dyads' column with the user who acted.
        target: The dyads' column with the other user.
        unit: The assignments' column with the user.
        variant: The assignments' column with the variant.
        design: How the units were randomized.
        metrics: A `Count`, `Sum` or `Ratio` for each name.
        time: The dyads' time column, which windows need.
        time_unit: `s`, `ms` or `us`, where times are epoch numbers.
        window: The rows to analyse.
        pre_window: A period before the experiment, which turns CUPED on.
        self_loops: `drop` or `include` the rows from a user to themself.
        segments: Columns of the dyads, each value of which gets rows of its own.
        readouts: Such as `"conditional/guarded"`. The first is the primary one.
        alpha: One less the intervals' level.
        correction: `holm`, `bh` or `none`, over the primary rows.
        strategy: Overrides for the Spark plan.
        experiment: A name for the rows and the report.

    Raises:
        InputError: The arguments or the data are wrong. It lists every fault found.
    """
    analysis = Analysis(
        source=source, target=target, unit=unit, variant=variant, design=design, metrics=metrics,
        time=time, time_unit=time_unit, window=window, pre_window=pre_window, self_loops=self_loops,
        segments=segments, readouts=readouts, alpha=alpha, correction=correction, strategy=strategy,
    )  # fmt: skip
    from dyadspark.inputs.frames import to_spark
    from dyadspark.pipeline import run_analysis

    dyads, assignments = to_spark(dyads, assignments)
    result = run_analysis(dyads, assignments, analysis)
    return replace(result, rows=[row | {"experiment": experiment} for row in result.rows])


def aa(
    dyads: Any,
    assignments: Any,
    *,
    source: str,
    target: str,
    unit: str,
    design: Design,
    metrics: Mapping[str, Metric],
    repeats: int = 1000,
    seed: int = 0,
    **options: Any,
) -> Result:
    """Re-randomizes the units `repeats` times, and counts how often each read-out finds an effect.

    `options` are the other arguments of `analyze`. The real variants and the segments play no part.
    """
    analysis = _without_variants(options, source=source, target=target, unit=unit, design=design, metrics=metrics)
    from dyadspark.inputs.frames import to_spark
    from dyadspark.planning.aa import run_aa

    dyads, assignments = to_spark(dyads, assignments)
    return run_aa(dyads, assignments, analysis, repeats, seed)


def power(
    dyads: Any,
    units: Any,
    *,
    source: str,
    target: str,
    unit: str,
    metrics: Mapping[str, Metric],
    design: Design = Design(control="control", split={"control": 1, "treatment": 1}),
    traffic: Sequence[float] | None = None,
    mde: float | None = None,
    power: float = 0.8,
    **options: Any,
) -> Result:
    """Gives the relative effect that each share of `traffic` can detect, or the traffic that `mde` needs.

    `dyads` and `units` are history for the whole user base. `options` are the other arguments of `analyze`.
    """
    analysis = _without_variants(options, source=source, target=target, unit=unit, design=design, metrics=metrics)
    from dyadspark.inputs.frames import to_spark
    from dyadspark.planning.power import run_power

    dyads, units = to_spark(dyads, units)
    return run_power(dyads, units, analysis, traffic, mde, power)


def _without_variants(options: dict[str, Any], **required: Any) -> Analysis:
    """Lets one set of arguments serve all three functions."""
    return Analysis(**required, **{name: value for name, value in options.items() if name != "experiment"})
