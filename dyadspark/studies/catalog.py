"""The studies by name, each written as a table and a figure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from dyadspark.errors import InputError, suggest
from dyadspark.log import log, step
from dyadspark.report.formats import as_csv, number
from dyadspark.report.terminal import plain_table
from dyadspark.storage.local import LocalStore
from dyadspark.studies import (
    accuracy,
    audience,
    business,
    explanations,
    exposure,
    limits,
    matching,
    real_logs,
    review,
    rollout,
)
from dyadspark.studies.figure import draw_study
from dyadspark.studies.simulate import Settings, Study

STUDIES: dict[str, Callable[[Settings], Study]] = {
    study.__name__: study
    for study in (
        accuracy.bias,
        accuracy.coverage,
        accuracy.designs,
        accuracy.perturbation,
        accuracy.clusters,
        limits.subsampling,
        limits.spillover,
        limits.star,
        exposure.exposure,
        audience.audience,
        audience.audience_logs,
        explanations.beyond_pair,
        matching.matching,
        real_logs.logs,
        explanations.roles,
        explanations.false_alarms,
        rollout.rollout,
        review.review,
        business.formulas,
    )
}
ON_LOGS = ("logs", "roles", "false_alarms", "rollout", "review", "audience_logs", "formulas")


def run_studies(name: str, settings: Settings, folder: Path) -> Iterator[str]:
    """Yields each study's table as text. `all` leaves out those whose logs are not given."""
    if name not in (*STUDIES, "all"):
        raise InputError(f"there is no study {name!r}. {suggest(name, (*STUDIES, 'all'))}")
    if settings.graph and name not in ("designs", "perturbation", "all"):
        raise InputError(f"--graph is for designs and perturbation; {name} makes its own graphs.")
    if settings.logs and name not in (*ON_LOGS, "matching", "all"):
        raise InputError(f"--log is for the studies {', '.join(ON_LOGS)} and matching, not {name}.")
    for path in (settings.graph, *settings.logs):
        if path and not path.is_file():
            raise InputError(f"there is no file {path}.")
    LocalStore(str(folder)).check()
    folder.mkdir(parents=True, exist_ok=True)
    has_times = any(columns.count(",") == 2 for columns in settings.columns)
    possible = [
        each for each in STUDIES if (each not in ON_LOGS or settings.logs) and (each != "false_alarms" or has_times)
    ]
    for chosen in [name] if name != "all" else possible:
        step("Running the study %s", chosen)
        study = STUDIES[chosen](settings)
        (folder / f"{chosen}.csv").write_text(as_csv(study.table.to_dict("records")), encoding="utf-8")
        draw_study(study, folder / f"{chosen}.png")
        log.info("Wrote %s.csv and .png", folder / chosen)
        yield _as_text(study)


def _as_text(study: Study) -> str:
    table = study.table
    figures = set(table.select_dtypes("number").columns) & set(table.columns[table.columns.get_loc("readout") :])
    rows = [[number(v) if name in figures else str(v) for name, v in row.items()] for row in table.to_dict("records")]
    return f"{study.title}\n\n{plain_table(list(table.columns), rows, figures)}\n"
