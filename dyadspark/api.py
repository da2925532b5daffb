"""The public functions. Spark is imported only when one is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design
from dyadspark.spec.metrics import Metric
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.strategy import Strategy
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
    target_separator: str | None = None,
    event_id: str | None = None,
    exposure: str | None = None,
    unexposed: str = "drop",
    monitor: Monitor | None = None,
    segments: Sequence[str] = (),
    unit_segments: Sequence[str] = (),
    explain: Sequence[str] = (),
    readouts: Sequence[str] | None = None,
    alpha: float = 0.05,
    correction: str = "none",
    strategy: Strategy = Strategy(),
    experiment: str | None = None,
    engine: str = "auto",
) -> Result:
    """Estimates what launching each treatment to everyone would do to each metric.

    Args:
        dyads: A Spark, pandas, polars or Arrow frame with one row for each event between two users.
        assignments: The same with the enrolled units, idle ones too. Repeated rows count once.
        source: The dyads' column with the user who acted.
        target: The dyads' column with the other user.
        unit: The assignments' column with the user.
        variant: The assignments' column with the variant.
        design: How the units were randomized.
        metrics: A `Count`, `Sum`, `Pairs` or `Ratio` for each name.
        time: The dyads' time column, which windows need.
        time_unit: `s`, `ms`, `us` or `ns`, where times are epoch numbers.
        window: The rows to analyse.
        pre_window: A period before the experiment, which turns CUPED on.
        self_loops: `drop` or `include` the rows from a user to themself.
        target_separator: The mark between several ids in a text `target`. An array needs none.
        event_id: The dyads' column by which rows with the same two ends count once.
        exposure: The assignments' column with the time at which each unit entered.
        unexposed: `drop` or `keep` the units that never did. Only `keep`, with everyone listed, is unbiased.
        monitor: The planned looks at a running experiment.
        segments: Columns of the dyads, each value of which gets rows of its own.
        unit_segments: The same for columns of the assignments. A row goes by its source's value.
        explain: `roles` splits each effect by who has the treatment; `beyond_pair` tests for spillover.
        readouts: Such as `"conditional/guarded"`. The first is the primary one.
        alpha: One less the intervals' level.
        correction: `holm`, `bh` or `none`, over the primary rows.
        strategy: Overrides for the Spark plan.
        experiment: A name for the rows and the report.
        engine: `spark`, `sail`, or `auto`: Sail where it is installed and nothing calls for Spark.

    Raises:
        InputError: The arguments or the data are wrong. It lists every fault found.
    """
    analysis = Analysis(
        source=source, target=target, unit=unit, variant=variant, design=design, metrics=metrics,
        time=time, time_unit=time_unit, window=window, pre_window=pre_window, self_loops=self_loops,
        segments=segments, readouts=readouts, alpha=alpha, correction=correction, strategy=strategy,
        target_separator=target_separator, event_id=event_id, exposure=exposure, unexposed=unexposed,
        monitor=monitor, unit_segments=unit_segments, explain=explain,
    )  # fmt: skip
    from dyadspark.inputs.frames import with_tables
    from dyadspark.pipeline import run_analysis

    result = with_tables(engine, (dyads, assignments), partial(run_analysis, analysis=analysis))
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
    engine: str = "auto",
    **options: Any,
) -> Result:
    """Re-randomizes the units `repeats` times, and counts how often each read-out finds an effect.

    `options` are the other arguments of `analyze`. The real variants and the segments play no part, and exposure
    times stay as they are. With a `monitor`, it counts how often any of the looks finds one.
    """
    analysis = _without_variants(options, source=source, target=target, unit=unit, design=design, metrics=metrics)
    from dyadspark.inputs.frames import with_tables
    from dyadspark.planning.aa import run_aa

    return with_tables(engine, (dyads, assignments), partial(run_aa, analysis=analysis, repeats=repeats, seed=seed))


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
    engine: str = "auto",
    **options: Any,
) -> Result:
    """Gives the relative effect that each share of `traffic` can detect, or the traffic that `mde` needs.

    `dyads` and `units` are history for the whole user base. `options` are the other arguments of `analyze`.
    """
    analysis = _without_variants(options, source=source, target=target, unit=unit, design=design, metrics=metrics)
    from dyadspark.inputs.frames import with_tables
    from dyadspark.planning.power import run_power

    plan = partial(run_power, analysis=analysis, traffic=traffic, mde=mde, power=power)
    return with_tables(engine, (dyads, units), plan)


def _without_variants(options: dict[str, Any], **required: Any) -> Analysis:
    """Lets one set of arguments serve all three functions."""
    return Analysis(**required, **{name: value for name, value in options.items() if name != "experiment"})
