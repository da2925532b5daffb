"""A job file as a checked Job. This needs no Java, and reports every fault that it can see at once."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime, time, timezone
from pathlib import Path
from typing import Any

from dyadspark.errors import InputError, Problems, concerning, fault
from dyadspark.inputs.files.headers import check_local
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import for_spark, is_uri, locate
from dyadspark.inputs.sql_text import backticked, dotted_name, files_in, replaced
from dyadspark.job.column_usage import assignments_usage, table_usage
from dyadspark.job.document import Document, read_document
from dyadspark.job.keys import JobKeys, Output, TableKeys
from dyadspark.job.schedule import Schedule
from dyadspark.job.validation import valid_sections
from dyadspark.redact import redact, without_secrets
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.definition import Definition, definitions, with_definitions
from dyadspark.spec.design import EVEN_SPLIT
from dyadspark.spec.metrics import refuse_too_many
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.options import DYADS, Assignments, EventTable, ReadoutOptions
from dyadspark.spec.results import ResultData
from dyadspark.spec.tables import as_pairs
from dyadspark.spec.window import DAY, read_clock

_PLANNING = ("power", "cluster")
_ANY_DAY = date(2000, 1, 1)
_LONGEST_NAME_BYTES = 80  # three times this, once escaped, still makes a folder name


@dataclass(frozen=True)
class Job:
    keys: JobKeys  # with paths made absolute
    analysis: Analysis
    experiment: str
    run_date: date
    inputs: dict[str, tuple[Source, Usage]]  # the tables that a metric reads, and `assignments`
    definitions: dict[str, Definition]  # by metric
    document: Document
    schedule: Schedule
    is_upcoming: bool  # its analysis is then that of its first run
    is_final: bool

    def stamp(self, result: Result) -> Result:
        """The result with this job's name, its date, and its resolved keys less any credentials."""
        marks = {"experiment": self.experiment, "run_date": self.run_date.isoformat()}
        keys = self.keys.model_dump(mode="json", by_alias=True, exclude_none=True)
        described = redact(_without_blanks({"experiment": self.experiment} | keys))
        diagnostics = _without_secrets(result.diagnostics) | (
            {"is_final": self.is_final} if result.kind == "run" else {}
        )
        result = replace(result, rows=[row | marks for row in result.rows], diagnostics=diagnostics, job=described)
        return with_definitions(result, self.definitions) if result.kind == "run" else result

    def changes_since(self, stored: ResultData) -> list[str]:
        """The metrics that meant something else in that run. Rows from before format 3 are taken to fit."""
        codes = {row["metric"]: row["definition"] for row in stored.rows}
        return [name for name, own in self.definitions.items() if codes.get(name, "") not in (None, *own)]

    def check_files(self) -> None:
        problems = Problems()
        with self.document.naming_files():
            _check_files(self.inputs, problems)
            problems.raise_any()


def _without_secrets(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _without_secrets(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_secrets(item, key) for item in value]
    return without_secrets(value) if key in ("message", "reasons") and isinstance(value, str) else value


@dataclass(frozen=True)
class Stored:
    """Where to find a stored run. With no name it is every experiment's, and with no date the latest."""

    output: Output
    experiment: str | None
    run_date: str | None
    settings: dict[str, str]
    notify: Sequence[str] = ()

    @property
    def is_local(self) -> bool:
        """So it can be read and written with no session."""
        return self.output.path is not None and not is_uri(self.output.path)


def locate_stored(
    path: Path | None, run_date: str | None, overrides: Sequence[str], flags: Mapping[str, str | None]
) -> Stored:
    """From a job file, of which only the name and the output count, and from `output`, `table` and `experiment`."""
    day, problems, folder = read_date(run_date, read_clock()), Problems(), Path.cwd()
    sections: dict[str, Any] = {}
    if path is not None:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a job file. For stored results, write --output {path}.")
        document = read_document(path, day, overrides, only=("experiment", "output", "spark", "notify"))
        sections = valid_sections(document.keys, Problems()) | {"experiment": document.experiment}
        folder = document.folder_of("output.path")
    problems.require(None in (flags["output"], flags["table"]), "give --output or --table, and not both.")
    keys = sections.get("output") if flags["table"] is None else Output(table=flags["table"])
    output = _output(keys, flags["output"], folder, problems)
    problems.require(output, "name the stored results: give --output, --table, or a job file with a valid output.")
    problems.raise_any()
    assert output is not None
    experiment = flags["experiment"] or sections.get("experiment")
    return Stored(
        output, experiment, run_date and day.isoformat(), sections.get("spark", {}), sections.get("notify", ())
    )


def load_job(
    path: Path,
    run_date: str | None = None,
    overrides: Sequence[str] = (),
    output: str | None = None,
    command: str = "run",
    now: datetime | None = None,
    is_scheduled: bool = False,
) -> Job:
    """A job that `is_scheduled` was found in a folder. It may have ended, so its files are not yet looked for."""
    now = now or read_clock()
    day = as_of = read_date(run_date, now)
    document = read_document(path, day, overrides)
    refuse_too_many(document.keys.get("metrics"))
    undated = read_document(path, _ANY_DAY, overrides).keys  # a filter on the run's date is the same filter every day
    sections = valid_sections(document.keys, Problems())
    metrics, tables = _metrics(sections, Problems()), _event_tables(sections)
    read = [table for name, table in tables.items() if name in (DYADS, *_inputs(sections, metrics, False))]
    schedule = Schedule.of(sections, valid_sections(undated, Problems()), read)
    is_cut = schedule.ends_with_date or bool(run_date)
    is_early = bool(run_date) and schedule.span.end is not None and schedule.span.midnight(day) < schedule.span.end
    if is_upcoming := command == "run" and schedule.is_upcoming(schedule.reached(day if is_cut else None, now)):
        as_of = schedule.first_day
        document, now = (
            read_document(path, as_of, overrides),
            max(now, datetime.combine(as_of + 2 * DAY, time(), timezone.utc)),
        )
    with document.naming_files():
        keys, analysis, inputs = _checked(
            document,
            as_of,
            bool(run_date),
            now,
            output,
            command,
            not (is_upcoming or is_scheduled),
            schedule.ends_with_date or schedule.has_no_end or is_early,
        )
    is_final = (
        command == "run"
        and not is_upcoming
        and schedule.is_over(schedule.reached(day, now))
        and analysis.look in (None, *analysis.looks[-1:])
    )
    return Job(
        keys,
        analysis,
        document.experiment,
        day,
        inputs,
        _definitions(undated, analysis),
        document,
        schedule,
        is_upcoming,
        is_final,
    )


def _definitions(undated: dict[str, Any], analysis: Analysis) -> dict[str, Definition]:
    sections = valid_sections(undated, Problems())
    metrics = _metrics(sections, Problems())
    monitored = (sections["window"], analysis.epoch_unit) if analysis.monitor else None
    found = definitions(_event_tables(sections), sections["assignments"], metrics, monitored, undated)
    # By their places, as a name may have the date in it.
    return {name: found[undated_name] for name, undated_name in zip(analysis.metrics, metrics, strict=True)}


def _checked(
    document: Document,
    day: date,
    is_dated: bool,
    now: datetime,
    output: str | None,
    command: str,
    checks_files: bool,
    end_moves: bool,
) -> tuple[JobKeys, Analysis, dict[str, tuple[Source, Usage]]]:
    problems, experiment = Problems(), document.experiment
    problems.found += document.ambiguities
    planned = {"design": asdict(EVEN_SPLIT)} if command in _PLANNING else {}
    sections = valid_sections(planned | document.keys, problems)
    for name in sections.keys() & {DYADS, "assignments"}:
        sections[name] = sections[name] and _located(sections[name], name, document)
    if "tables" in sections:
        sections["tables"] = {
            name: _located(table, f"tables.{name}", document) for name, table in sections["tables"].items()
        }
        problems.require(DYADS not in sections["tables"], "tables has one called dyads. Give it another name.")
    metrics = _metrics(sections, problems)
    inputs = _inputs(sections, metrics, command == "run")
    _check_files(inputs if checks_files else {}, problems)
    if command == "run" and "assignments" in sections:
        problems.require(sections["assignments"].variant, fault("assignments.variant", " is missing."))
    sections["output"] = _output(sections.get("output"), output, document.folder_of("output.path"), problems)
    problems.require(
        experiment.strip() and experiment.isprintable() and len(experiment.encode()) <= _LONGEST_NAME_BYTES,
        f"experiment is {experiment!r}; give a printable name of at most {_LONGEST_NAME_BYTES} bytes.",
    )
    problems.require(
        sections["output"] or not sections.get("notify"),
        fault("notify", " needs an output, where runs remember what has been sent."),
    )
    if (sections.get("monitor") or is_dated) and sections.get("window") and sections["window"].end is None:
        sections["window"] = replace(sections["window"], end=day.isoformat())
    analysis = _analysis(sections, metrics, day if is_dated else None, now, end_moves, problems)
    problems.raise_any()
    assert analysis is not None
    window = analysis.settled("window") if is_dated and command == "run" and not analysis.monitor else None
    if window and window.end is not None and (window.start is None or window.start < window.midnight(day)):
        analysis = analysis.ending_at(window.midnight(day)) if window.midnight(day) < window.end else analysis
    if command not in _PLANNING:
        _ = analysis.look  # before the first one, there is no need to start an engine
    return JobKeys.model_construct(**sections), analysis, inputs


def _check_files(inputs: Mapping[str, tuple[Source, Usage]], problems: Problems) -> None:
    for source, usage in inputs.values():
        with problems.gather():
            if source.path:
                check_local(source, usage)


def _located(source: Source, key: str, document: Document) -> Source:
    return source.but(
        path=source.path and locate(source.path, document.folder_of(f"{key}.path")),
        sql=source.sql and _locate_in_sql(source.sql, document.folder_of(f"{key}.sql")),
    )


def _event_tables(sections: Mapping[str, Any]) -> dict[str, TableKeys]:
    """The job's own `segments` are columns of the dyads or, where it has none, of every table."""
    tables = ({DYADS: sections[DYADS]} if sections.get(DYADS) else {}) | sections.get("tables", {})
    return {
        name: table.but(segments=list(dict.fromkeys([*table.segments, *sections.get("segments", ())])))
        if name == DYADS or DYADS not in tables
        else table
        for name, table in tables.items()
    }


def _sources(tables: Mapping[str, TableKeys]) -> dict[str, str]:
    return {name: table.model_dump_json(include={"path", "table", "sql", "options"}) for name, table in tables.items()}


def _inputs(
    sections: Mapping[str, Any], metrics: Mapping[str, Metric], has_variants: bool
) -> dict[str, tuple[Source, Usage]]:
    tables, inputs = _event_tables(sections), dict[str, tuple[Source, Usage]]()
    for name, table in tables.items():
        is_default = name == DYADS or len(tables) == 1
        tallies = {
            key if tally.step else own_name: tally
            for own_name, metric in metrics.items()
            for key, tally in metric.tallies(own_name).items()
            if (tally.table or metric.table) in ([name, None] if is_default else [name])
        }
        if tallies or len(tables) == 1:
            inputs[name] = table, table_usage(name, table, tallies, as_pairs(name, tables, _sources(tables)))
    if "assignments" in sections:
        inputs["assignments"] = sections["assignments"], assignments_usage(sections, has_variants)
    return inputs


def _locate_in_sql(sql: str, base: Path) -> str:
    """A path that is not beside the job file, but is in the working folder, stays as it is."""

    changes = []
    for written in files_in(sql):
        path = locate(written.value, base)
        is_elsewhere = not (os.path.exists(path) or glob.glob(path)) and glob.glob(written.value)
        if not (written.value.startswith("/") or is_elsewhere):
            changes.append((written, backticked(for_spark(path))))
    return replaced(sql, changes)


def read_date(text: str | None, now: datetime) -> date:
    try:
        return now.date() if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--date is {text!r}; write it as YYYY-MM-DD.") from None


def _output(keys: Output | None, flag: str | None, base: Path, problems: Problems) -> Output | None:
    if flag is not None:
        return Output(path=locate(flag, Path.cwd()))
    if keys and keys.table is not None:
        problems.require(
            1 <= len(dotted_name(keys.table) or ()) <= 3,
            fault("output.table", f" is {keys.table!r}, not a table's name."),
        )
    return Output(path=locate(keys.path, base)) if keys and keys.path is not None else keys


def _analysis(
    sections: dict[str, Any],
    metrics: Mapping[str, Metric],
    as_of: date | None,
    now: datetime,
    end_moves: bool,
    problems: Problems,
) -> Analysis | None:
    """Stand-ins take the place of faulty parts, so that the checks across parts still run."""
    tables: dict[str, EventTable] = dict(_event_tables(sections))
    if not (tables and DYADS in sections and "tables" in sections):
        named = [metric.table or DYADS for metric in metrics.values()] or [DYADS]
        tables = dict.fromkeys(named, EventTable(source="source", target="target", time="time")) | tables
    of_time = ("pre_window", "monitor", "window") if "window" in sections else ()
    with problems.gather():
        return Analysis(
            tables=tables,
            assignments=sections.get("assignments") or Assignments(unit="unit"),
            design=sections.get("design", EVEN_SPLIT),
            metrics=metrics if "metrics" in sections else {"faulty": Count()},
            as_of=as_of,
            end_moves=end_moves,
            sources=_sources(_event_tables(sections)),
            now=now,
            is_stored=bool(sections["output"]),
            readout=sections.get("analysis") or ReadoutOptions(),
            **{name: sections[name] for name in ("strategy", "gates", "accept", *of_time) if name in sections},
        )
    return None


def _metrics(sections: Mapping[str, Any], problems: Problems) -> dict[str, Metric]:
    """A count stands in for one that is faulty."""
    metrics: dict[str, Metric] = {}
    for name, keys in sections.get("metrics", {}).items():
        metrics[name] = Count(table=keys.table)
        with problems.gather(), concerning(f"metrics.{name}"):
            metrics[name] = keys.as_metric()
    return metrics


def _without_blanks(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _without_blanks(item) for key, item in value.items() if item not in ({}, [])}
