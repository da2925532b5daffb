"""The public functions. Spark is imported only when one is called."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dyadspark.arguments import Options, build_analysis, frames_of, spelled_out
from dyadspark.python_names import naming_arguments
from dyadspark.result import Result
from dyadspark.spec.design import EVEN_SPLIT, Design
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.options import EngineChoice

if TYPE_CHECKING:
    from typing_extensions import Unpack


@spelled_out
@naming_arguments()
def analyze(
    dyads: Any,
    assignments: Any,
    *,
    design: Design,
    metrics: Mapping[str, Metric],
    experiment: str | None = None,
    engine: EngineChoice = "auto",
    **options: Unpack[Options],
) -> Result:
    """Estimates what launching each treatment to everyone would do to each metric.

    Args:
        dyads: A Spark, pandas, polars or Arrow frame with one row for each event between two users.
            None where `tables` has all the events.
        assignments: The same with the enrolled users, idle ones too. Repeated rows count once.
        source: The dyads' column with the user who acted.
        target: The dyads' column with the other user.
        user: In place of those two, the column with the user, where each event has only one.
        tables: More frames of events, each a `Table` under the name that a metric gives as `table`.
        unit: The assignments' column with the user.
        variant: The assignments' column with the variant.
        design: How the users were randomized.
        metrics: A `Count`, `Sum`, `Mean`, `Pairs`, `Users`, `Days`, `Ratio` or `Percentile` for each name.
        time: The dyads' time column, which windows need.
        time_unit: `s`, `ms`, `us` or `ns`, where times are epoch numbers.
        window: The rows to analyse.
        pre_window: A period before the experiment, whose rows narrow the intervals (CUPED).
        late: How long after their time rows may arrive, such as `"2d"`. A monitor's look waits so long.
        self_loops: `drop` or `include` the rows from a user to themself.
        target_separator: The mark between several ids in a text `target`. An array needs none.
        event_id: The dyads' column by which rows with the same two users count once.
        keep: `first` or `last`: which of those rows counts, by time, where they differ.
        exposure: The assignments' column with the time at which each user was first exposed.
        unexposed: `drop` or `keep` the users who never were. Only `keep`, with everyone listed, is unbiased.
        conflicts: `drop` the users who are in two variants, or keep each in the `first` by exposure.
        since: The assignments' column with the planned time from which each user has their variant, as in a ramp.
        within: Counts only each pair's first so long, such as `"72h"`, from its exposure or its `since`.
        timeline: A period such as `"1d"`. Each one then gets rows of its own.
        monitor: The planned looks at a running experiment.
        segments: Columns of the dyads, each value of which gets rows of its own.
        unit_segments: The same for columns of the assignments.
        segments_by: Whose value of those a row goes by: any of `source`, `target` and `pair`, which is both.
        explain: `roles` splits each effect by who has the treatment; `beyond_pair` tests for spillover.
        rollout: `guardrails`, `all` or `none`: the metrics that are also read for harm while the test runs.
        compare: `all` also compares the treatments with each other, and names the leader among those that ship.
        readouts: Such as `"conditional/guarded"`. The first is the primary one.
        alpha: The rate of false positives to allow: 0.05 gives 95% intervals.
        correction: `holm`, `bh` or `none`: how p-values allow for the number of primary rows.
        accept: The codes of faults that are known, and must not withhold the decision.
        strategy: Overrides for the Spark plan.
        experiment: A name for the rows and the report.
        engine: `spark`, `sail`, or `auto`, which is Spark unless the variable DYADSPARK_ENGINE is `sail`.

    Raises:
        InputError: The arguments or the data are wrong. It lists every fault found.
    """
    analysis = build_analysis(design, metrics, options, dyads)
    from dyadspark.pipeline import run_analysis

    return _run(
        partial(run_analysis, analysis=analysis), frames_of(dyads, assignments, analysis, options), engine, experiment
    )


@spelled_out
@naming_arguments()
def aa(
    dyads: Any,
    assignments: Any,
    *,
    design: Design,
    metrics: Mapping[str, Metric],
    repeats: int = 1000,
    seed: int = 0,
    audience: str | bool | None = None,
    experiment: str | None = None,
    engine: EngineChoice = "auto",
    **options: Unpack[Options],
) -> Result:
    """Re-randomizes the users `repeats` times, and counts how often each read-out finds an effect.

    The other arguments are those of `analyze`. The real variants and the segments play no part, and exposure
    times stay as they are. With a `monitor`, it counts how often any of the looks finds one.

    `audience` is a condition on the users, or True for all who are listed. The test then enrols the share
    `design.traffic` of those, and counts their partners outside.
    """
    analysis = build_analysis(design, metrics, options, dyads)
    from dyadspark.planning.aa import run_aa

    work = partial(run_aa, analysis=analysis, repeats=repeats, seed=seed, audience=audience)
    return _run(work, frames_of(dyads, assignments, analysis, options), engine, experiment)


@spelled_out
@naming_arguments()
def power(
    dyads: Any,
    units: Any,
    *,
    metrics: Mapping[str, Metric],
    design: Design = EVEN_SPLIT,
    traffic: Sequence[float] | None = None,
    days: Sequence[int] | None = None,
    mde: float | None = None,
    power: float = 0.8,
    audience: str | bool | None = None,
    experiment: str | None = None,
    engine: EngineChoice = "auto",
    **options: Unpack[Options],
) -> Result:
    """Gives the relative effect that each share of `traffic` can detect, or the traffic that `mde` needs.

    `dyads` and `units` are history for all users. With `days`, such as `[7, 14]`, it plans for each length of test,
    from the window's start. With `audience`, a condition on the users or True for all who are listed, the traffic is
    a share of those. The other arguments are those of `analyze`.
    """
    analysis = build_analysis(design, metrics, options, dyads)
    from dyadspark.planning.power import run_power

    work = partial(run_power, analysis=analysis, traffic=traffic, mde=mde, power=power, days=days, audience=audience)
    return _run(work, frames_of(dyads, units, analysis, options), engine, experiment)


@spelled_out
@naming_arguments()
def cluster(
    dyads: Any,
    units: Any,
    *,
    metrics: Mapping[str, Metric],
    traffic: float | None = None,
    design: Design = EVEN_SPLIT,
    quiet: bool = False,
    engine: EngineChoice = "auto",
    **options: Unpack[Options],
) -> Any:
    """Groups close partners into small clusters, so that randomizing those narrows the intervals.

    `dyads` and `units` are history for all users, and `traffic` is the share of them that the test will enrol.
    Give a `window` and a `pre_window`, or the gain flatters. The other arguments are those of `analyze`.

    Returns:
        Each `unit` with its `cluster`, in the kind of frame that `units` is. Unless `quiet`, it also prints what
        they gain, and whether to use them.
    """
    analysis = build_analysis(design, metrics, options, dyads)
    from dyadspark.inputs.frames import like, with_tables
    from dyadspark.planning.cluster import run_cluster

    def work(given: Any) -> Any:
        result, clusters = run_cluster(given, analysis, traffic)
        if not quiet:
            print(result)
        return like(units, clusters)

    return with_tables(engine, frames_of(dyads, units, analysis, options), work)


def _run(
    work: Callable[..., Result], frames: Mapping[str, Any], engine: EngineChoice, experiment: str | None
) -> Result:
    from dyadspark.inputs.frames import with_tables

    result = with_tables(engine, frames, work)
    rows = [row | {"experiment": experiment} for row in result.rows]
    return replace(result, rows=rows)
