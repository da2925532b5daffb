"""The main job in three steps, which planning reuses: enrol the units, sum each table, judge the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError, fault, under
from dyadspark.inference.across_tables import Findings, corrected_across_tables, merge_tables
from dyadspark.inference.data_warnings import assignment_warnings
from dyadspark.inference.days import late_data
from dyadspark.inference.decisions import decide
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import describe_assignments, diagnose_table, diagnose_units, unit_warnings
from dyadspark.inference.gates import failed_gates
from dyadspark.inference.rows import Inference, corrected
from dyadspark.inputs.assignments import list_assignments, rows_since_start
from dyadspark.inputs.input import Given
from dyadspark.inputs.standard import Inputs, standardize
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.redact import for_storage
from dyadspark.result import Result
from dyadspark.spark.batches import sum_table
from dyadspark.spark.rollout import RolloutPass
from dyadspark.spark.snapshot import Snapshot, verify_row_count
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.units.by_segment import count_by_segment, limit_segments
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spark.units.pre_period import exposed_pre_period
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.definition import definitions, with_definitions
from dyadspark.spec.diagnostics import EngineFindings, InputFindings, RunDiagnostics, ScanFindings
from dyadspark.spec.options import table_key
from dyadspark.spec.request import Request
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import Notice


@dataclass(frozen=True)
class Enrolment:
    """The units, enrolled once for all the tables."""

    analysis: Analysis
    given: Given
    tables: dict[str, Inputs]
    enrolled: EnrolledUnits
    warnings: list[Notice]  # from reading the inputs
    snapshot: Snapshot

    @classmethod
    def of(cls, given: Given, analysis: Analysis, in_one_arm: bool = False) -> Enrolment:
        tables, warnings = standardize(given, analysis)
        step("Counting the assignments")
        first, design = next(iter(tables.values())), analysis.design
        rows = list_assignments(first.assignments, analysis, first.ids, first.units_clock)
        chances = Chances.certain() if in_one_arm else Chances.of(design, rows.strata)
        enrolled = limit_segments(
            enrol(rows, design, chances, analysis.spans), "pair" in analysis.assignments.segments_by
        )
        if notice := exposed_pre_period(enrolled, analysis.spans):
            analysis = analysis.without_pre_period()
            tables, warnings = standardize(given, analysis)[0], [notice, *warnings]
        return cls(analysis, given, tables, enrolled, warnings, Snapshot.of(given, enrolled))

    def inference(self, table: str) -> Inference:
        return Inference.of(self.analysis.parts[table], self.enrolled.variants, self.enrolled.chances_vary)

    def scan(self, table: str, request: Request | None = None) -> Scan:
        return Scan.of(self.tables[table], self.enrolled, request or self.inference(table).request)

    def joined(self, scanned: Sequence[tuple[Scan, ScanCounts, Findings]]) -> Findings:
        """What the tables showed, with the warnings of reading and enrolling. Tables that are all empty are refused."""
        self.snapshot.verify()
        first, counts = scanned[0][0].inputs, self.enrolled.assignment_counts
        has_rows = any(own.enrolled_rows or _has_rollout_rows(found) for _, own, found in scanned)
        if not (self.analysis.gates.no_data or has_rows):
            raise InputError(*(_why_empty(scan, own, len(scanned)) for scan, own, _ in scanned))
        for scan, own, found in scanned:
            for each in (each for each in found["warnings"] if each["code"] == "no_data"):
                cause = scan.why_empty(own)
                stored_cause = for_storage(cause)
                each["message"] += f" The cause: {stored_cause}"
                if stored_cause != cause:
                    log.warning("no_data: %s", cause)
            found["warnings"][:0] = scan.id_warnings
        merged, where = merge_tables({scan.inputs.analysis.table_name: found for scan, _, found in scanned}), None
        if 2 * (counts.conflicted_before_window or 0) > counts.conflicted_units:
            where = rows_since_start(first.assignments, self.analysis, first.units_clock)
        merged["warnings"] += [*assignment_warnings(counts, self.enrolled.count, where), *self.warnings]
        return merged

    def describe_inputs(self) -> InputFindings:
        files = {name: dict(each.files) for name, each in self.given.items() if each.files}
        versions = {name: each.version for name, each in self.given.items() if each.version}
        return {
            "assignments": describe_assignments(self.enrolled.assignment_counts),
            "files": files,
            "versions": versions,
        }

    def describe_engine(self) -> EngineFindings:
        engine = next(iter(self.tables.values())).engine
        return {"name": engine.name, "version": engine.version}


def _has_rollout_rows(found: ScanFindings) -> bool:
    """A small canary may have no pair yet, and must still be stopped if it does harm."""
    return any(found.get("rollout_rows", {}).values())


def _why_empty(scan: Scan, counts: ScanCounts, tables: int) -> str:
    why = scan.why_empty(counts)
    return under(table_key(scan.inputs.analysis.table_name), why) if tables > 1 else why


@dataclass(frozen=True)
class Prepared:
    """A run whose units are enrolled and whose scans are planned."""

    enrolment: Enrolment
    scans: Mapping[str, Scan]

    @classmethod
    @data_faults()
    def of(cls, given: Given, analysis: Analysis) -> Prepared:
        if analysis.assignments.variant is None:
            raise InputError(
                fault("assignments.variant", " is missing: name the column that holds each user's variant.")
            )
        enrolment = Enrolment.of(given, analysis)
        enrolled = enrolment.enrolled
        for name in enrolment.tables:
            check_counts(
                enrolment.inference(name), enrolled.node_counts, enrolled.strata, enrolled.assignment_counts.left_out
            )
        return cls(enrolment, {name: enrolment.scan(name) for name in analysis.parts})

    @data_faults()
    def run(self, shared: Mapping[str, Scan] | None = None, earlier: ResultData | None = None) -> Result:
        """`shared` has scans that read what a shared pass has kept. `earlier` is the job's last stored run."""
        analysis, enrolled = self.enrolment.analysis, self.enrolment.enrolled
        by_segment = count_by_segment(enrolled, analysis.segment_names)
        of_units = diagnose_units(analysis, enrolled.variants, enrolled.node_counts, by_segment)
        rows, scanned = [], []
        for name, scan in self.scans.items():
            inference = replace(self.enrolment.inference(name), maturity=scan.maturity())
            reading = (shared or self.scans)[name]
            sums = sum_table(reading, inference.for_periods().request if analysis.periods else None)
            rows += inference.all_rows(sums.segments, sums.periods, of_units["segment_units"])
            rollout = None
            if inference.analysis.rollout_metrics:
                rollout = RolloutPass(
                    replace(reading, plan=scan.plan), inference.rollout_request, sums.counts.bounds
                ).sums()
                rows += inference.rollout_rows(rollout)
            if rollout or inference.analysis.layout.percentiles:
                verify_row_count(reading, sums.counts.rows)
            found = diagnose_table(inference, sums.segments, sums.counts, rollout, by_segment)
            found["strategy"] = scan.plan.describe()
            scanned.append((scan, sums.counts, found))
        if enrolled.has_founders:
            rows += inference.cluster_size_rows(enrolled.node_counts)
        of_tables = corrected_across_tables(self.enrolment.joined(scanned))
        diagnostics: RunDiagnostics = {
            **of_units,
            **of_tables,
            **self.enrolment.describe_inputs(),
            "warnings": [*unit_warnings(of_units, analysis.design), *of_tables["warnings"]],
            "engine": self.enrolment.describe_engine(),
            "failed_gates": [],
            "decisions": [],
            "earlier_definitions": {},
            "is_final": False,  # only a job can tell
        }
        if earlier:
            diagnostics["warnings"] += late_data(diagnostics, earlier._found, earlier.rows[0]["run_date"])
        return judge(corrected(rows, analysis, enrolled.variants), diagnostics, analysis)


def run_analysis(given: Given, analysis: Analysis) -> Result:
    return Prepared.of(given, analysis).run()


def judge(rows: list[Row], diagnostics: RunDiagnostics, analysis: Analysis) -> Result:
    failures = diagnostics["failed_gates"]
    failures += [{"gate": gate, "message": why} for gate, why in failed_gates(analysis.gates, diagnostics)]
    diagnostics["decisions"] = decide(rows, analysis, diagnostics)
    mark = {"failed_gates": ",".join(failure["gate"] for failure in failures) or None}
    job = analysis.describe()
    monitored = (analysis.window, analysis.epoch_unit) if analysis.monitor and analysis.window else None
    found = definitions(analysis.tables, analysis.assignments, analysis.metrics, monitored, job)
    return with_definitions(Result([row | mark for row in rows], dict(diagnostics), job), found)
