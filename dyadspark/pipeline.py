"""The main job in three steps, which planning reuses: enrol the units, sum each table, judge the rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError, NobodyExposed, fault, under
from dyadspark.inference.across_tables import Findings, corrected_across_tables, merge_tables, with_joint
from dyadspark.inference.decisions import decide
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import (
    describe_assignments,
    diagnose_nobody,
    diagnose_table,
    diagnose_units,
    unit_warnings,
)
from dyadspark.inference.faults import CHECKS, Checked, run_checks
from dyadspark.inference.faults.check import Evidence, Table
from dyadspark.inference.outside import noted_if_pulling
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.inference.readouts import all_rows, needs_of
from dyadspark.inference.readouts.cluster_sizes import cluster_size_rows
from dyadspark.inference.rows import Inference, corrected
from dyadspark.inference.wording import describe_change, noted_if_lagging
from dyadspark.inputs.assignments import list_assignments, rows_since_start
from dyadspark.inputs.input import Given
from dyadspark.inputs.standard import Inputs, standardize
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.redact import for_storage
from dyadspark.result import Result
from dyadspark.spark.batches import side_by_side
from dyadspark.spark.passes.rows import with_members_kept
from dyadspark.spark.passes.together import Work, alone, together
from dyadspark.spark.snapshot import Snapshot
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.table_sums import TableSums, sum_table
from dyadspark.spark.units.by_segment import count_by_segment, limit_segments
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spark.units.pre_period import exposed_pre_period
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.definition import definitions, with_definitions
from dyadspark.spec.design import planned_shares
from dyadspark.spec.diagnostics import (
    EngineFindings,
    GuardrailTest,
    InputFindings,
    RunDiagnostics,
    ScanFindings,
    TableFindings,
    as_run,
)
from dyadspark.spec.options import table_key
from dyadspark.spec.request import Request
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import Notice, warning

Scanned = Sequence[tuple[Scan, ScanCounts, Findings]]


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
    def of(
        cls, given: Given, analysis: Analysis, stack: ExitStack, in_one_arm: bool = False, seed: int | None = None
    ) -> Enrolment:
        """The units are kept until the `stack` closes. With a `seed`, it enrols the traffic's share of them."""
        tables, warnings = standardize(given, analysis)
        step("Counting the assignments")
        first, design = next(iter(tables.values())), analysis.design
        rows = list_assignments(first.assignments, analysis, first.ids, first.units_clock)
        rows = rows if seed is None else rows.sampled(analysis.traffic or 1, seed)
        chances = Chances.certain() if in_one_arm else Chances.of(design, rows.strata)
        enrolled = limit_segments(
            enrol(rows, design, chances, stack, analysis.spans), "pair" in analysis.assignments.segments_by
        )
        if notice := exposed_pre_period(enrolled, analysis.spans):
            analysis = analysis.without_pre_period()
            tables, warnings = standardize(given, analysis)[0], [notice, *warnings]
        return cls(analysis, given, tables, enrolled, warnings, Snapshot.of(given, enrolled))

    def inference(self, table: str) -> Inference:
        return Inference.of(self.analysis.parts[table], self.enrolled.variants, self.enrolled.chances_vary)

    def scan(self, table: str, request: Request | None = None) -> Scan:
        return Scan.of(self.tables[table], self.enrolled, request or needs_of(self.inference(table)).pairs)

    def joined(self, scanned: Scanned[Findings]) -> Findings:
        """What the tables showed, with the warnings of reading and enrolling."""
        self.snapshot.verify()
        merged = merge_tables({scan.inputs.analysis.table_name: found for scan, _, found in scanned})
        null_ids = self.enrolled.assignment_counts.null_id
        merged["warnings"] += [warning("null_unit", count=null_ids)] if null_ids else []
        merged["warnings"] += [
            each for scan, _, _ in scanned for each in scan.sampled.warnings if each["code"] not in CHECKS
        ]
        merged["warnings"] += self.warnings
        return merged

    def joined_and_checked(self, scanned: Scanned[Findings]) -> Findings:
        """For a plan or an A/A test, which has no decision to withhold."""
        scanned = [each for each in scanned if not each[0].inputs.analysis.members]
        merged = self.joined(scanned)
        merged["warnings"][:0] = run_checks(self.evidence(scanned, as_run(merged))).warnings
        return merged

    def evidence(self, scanned: Scanned[Findings], found: RunDiagnostics) -> Evidence:
        """Tables that are all empty are refused, unless users are still to come."""
        first, counts = scanned[0][0].inputs, self.enrolled.assignment_counts
        causes = {
            scan.inputs.analysis.table_name: scan.why_empty(own)
            for scan, own, of_table in scanned
            if not (own.enrolled_rows or _counts_outside(of_table))
        }
        is_filling = self.analysis.has_clocks and self.analysis.assignments.variant and self.analysis.is_running
        is_early = is_filling and any(own.rows and not scan.sampled.misspelt for scan, own, _ in scanned)
        has_rows = len(causes) < len(scanned) or any(_has_outside_rows(own) for _, _, own in scanned)
        if not (has_rows or is_early or self.analysis.gates.no_data):
            raise InputError(*(under(table_key(name), why) if scanned[1:] else why for name, why in causes.items()))
        tables = []
        for scan, own, _ in scanned:
            cause = causes.get(scan.inputs.analysis.table_name)
            if cause and for_storage(cause) != cause:
                log.warning("no_data: %s", cause)
            tables.append(
                Table(
                    scan.inputs.analysis,
                    own,
                    scan.sampled.warnings,
                    scan.sampled.misspelt,
                    cause and for_storage(cause),
                )
            )
        where = None
        if 2 * (counts.conflicted_before_window or 0) > counts.conflicted_units:
            where = rows_since_start(first.assignments, self.analysis, first.units_clock)
        units = self.enrolled.node_counts.units.sum(axis=1).tolist()
        return Evidence(self.analysis, self.enrolled.variants, units, counts, tables, found, where)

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


def _has_outside_rows(found: ScanFindings) -> bool:
    """A small canary may have no pair yet, and must still be stopped if it does harm. An audience may have none."""
    return any(found.get("rollout_rows", {}).values()) or _counts_outside(found)


def _counts_outside(found: ScanFindings) -> bool:
    return "outside" in found and found["outside"]["leads"] and found["outside"]["rows"] > 0


@dataclass(frozen=True)
class Prepared:
    """A run whose units are enrolled and whose scans are planned."""

    enrolment: Enrolment
    scans: Mapping[str, Scan]
    # By table. One whose rows come later is at an earlier look, and has the users who were enrolled by then.
    enrolments: Mapping[str, Enrolment]

    @classmethod
    @data_faults()
    def of(cls, given: Given, analysis: Analysis, stack: ExitStack) -> Prepared:
        if analysis.assignments.variant is None:
            raise InputError(
                fault("assignments.variant", " is missing: name the column that holds each user's variant.")
            )
        enrolment = Enrolment.of(given, analysis, stack)
        enrolled, analysis, enrolments = (
            enrolment.enrolled,
            enrolment.analysis,
            dict.fromkeys(enrolment.tables, enrolment),
        )
        for name in enrolment.tables:
            check_counts(
                enrolment.inference(name), enrolled.node_counts, enrolled.strata, enrolled.assignment_counts.left_out
            )
        for name in (name for name in analysis.lagging if not analysis.parts[name].is_waiting):
            with suppress(NobodyExposed):
                enrolments[name] = Enrolment.of(given, analysis.parts[name], stack)
        return cls(enrolment, {name: own.scan(name) for name, own in enrolments.items()}, enrolments)

    def work(self, table: str, summed: Mapping[str, TableSums]) -> Work[TableSums]:
        """Several tables as one need the sums of each, as they are of an audience if any of those is."""
        needs = needs_of(self.enrolments[table].inference(table))
        if members := self.scans[table].inputs.analysis.members:
            needs = replace(needs, audience=any(summed[name].whole.audience for name in members))
        return sum_table(self.scans[table], needs, audits=True)

    @data_faults()
    def run(self, summed: Mapping[str, TableSums] | None = None, past: Past = NO_PAST) -> Result:
        """`summed` has the tables whose work was done together with other runs'."""
        analysis, enrolled = self.enrolment.analysis, self.enrolment.enrolled
        by_segment = count_by_segment(enrolled, analysis.segment_names)
        of_units = diagnose_units(analysis, enrolled.variants, enrolled.node_counts, by_segment)
        rows, summed, joints = list[Row](), self._with_the_rest(summed or {}), []
        scanned: list[tuple[Scan, ScanCounts, TableFindings]] = []
        for name, scan in self.scans.items():
            inference = replace(
                self.enrolments[name].inference(name), maturity=scan.maturity(), segment_units=of_units["segment_units"]
            )
            sums = summed[name]
            found = diagnose_table(inference, sums, sums.counts, by_segment)
            members, found["strategy"] = inference.analysis.members, scan.plan.describe()
            of_members = [
                each for own, _, f in scanned if own.inputs.analysis.table_name in members for each in f["warnings"]
            ]
            rows += noted_if_pulling(all_rows(inference, sums), [*found["warnings"], *of_members])
            if members:
                joints.append(found)
            else:
                scanned.append((scan, sums.counts, found))
        rows = [noted_if_lagging(row, analysis) for row in rows]
        for name in analysis.lagging:
            if name in self.scans:
                self.enrolments[name].snapshot.verify()
            else:
                why = f"the rows of {name} may come late, so its first look is still to come"
                rows += Inference.of(analysis.parts[name], enrolled.variants).blank_rows(why)
        if enrolled.has_founders:
            rows += cluster_size_rows(self.enrolment.inference(next(iter(self.scans))), enrolled.node_counts)
        of_tables = corrected_across_tables(reduce(with_joint, joints, self.enrolment.joined(scanned)))
        diagnostics: RunDiagnostics = {
            **of_units,
            **of_tables,
            **self.enrolment.describe_inputs(),
            "warnings": [*unit_warnings(of_units), *of_tables["warnings"]],
            "engine": self.enrolment.describe_engine(),
            "failed_gates": [],
            "faults": [],
            "deciding_alpha": analysis.deciding_alpha,
            "decisions": [],
            "earlier_definitions": {},
            "is_final": False,  # only a job can tell
        }
        evidence = replace(self.enrolment.evidence(scanned, diagnostics), rows=rows, earlier=past.earlier)
        checked = run_checks(replace(evidence, on_pairs=list(self._guardrails_on_pairs())))
        return judge(corrected(rows, analysis, enrolled.variants), diagnostics, analysis, checked, past)

    def _with_the_rest(self, summed: Mapping[str, TableSums]) -> dict[str, TableSums]:
        done, scans = dict(summed), {name: scan for name, scan in self.scans.items() if name not in summed}
        with ExitStack() as stack:
            rest = replace(self, scans=with_members_kept(scans, stack))
            for name in scans:
                done[name] = alone(rest.work(name, done))
        return done

    def _guardrails_on_pairs(self) -> Iterator[tuple[GuardrailTest, str]]:
        """For those on one user's events that are rows between two: each one's test there, and its change in words."""
        for name, scan in self.scans.items():
            given, enrolled = self.enrolment.given, replace(scan.enrolled, segments=[])
            if not scan.inputs.analysis.members and (analysis := self.enrolment.analysis.on_pairs(name)):
                inputs = replace(standardize(given, analysis)[0][name], ids=scan.inputs.ids)
                inference = Inference.of(analysis, enrolled.variants, enrolled.chances_vary)
                whole = alone(sum_table(Scan.of(inputs, enrolled, inference.request))).whole
                rows = {(row["metric"], row["treatment"]): row for row in inference.rows(whole) if row["primary"]}
                for test in inference.guardrail_tests(whole):
                    yield test, describe_change(rows[test["metric"], test["treatment"]], analysis)


def sum_together(runs: Sequence[Prepared]) -> list[dict[str, TableSums]]:
    """For each run, the tables that could be summed in passes that they share."""
    done: list[dict[str, TableSums]] = [{} for _ in runs]
    for are_joint in (False, True) if len(runs) > 1 else ():
        works = {
            (k, name): run.work(name, done[k])
            for k, run in enumerate(runs)
            for name, scan in run.scans.items()
            if bool(members := scan.inputs.analysis.members) == are_joint and members.keys() <= done[k].keys()
        }
        largest = max((run.enrolment.enrolled for run in runs), key=lambda enrolled: enrolled.count)
        for (k, name), sums in together(works, partial(side_by_side, largest)).items():
            done[k][name] = sums
    return done


def run_analysis(given: Given, analysis: Analysis) -> Result:
    try:
        with ExitStack() as stack:
            return Prepared.of(given, analysis, stack).run()
    except NobodyExposed as error:
        return before_any_exposure(error, analysis)


def before_any_exposure(error: NobodyExposed, analysis: Analysis) -> Result:
    """A slow start is no fault while looks remain."""
    if not analysis.is_running:
        raise error
    variants = list(planned_shares(analysis.design)) or [analysis.design.control, "treatment"]
    rows = [
        row
        for part in analysis.parts.values()
        for row in Inference.of(part, variants).blank_rows("nobody has entered the experiment yet")
    ]
    found = diagnose_nobody(analysis, variants)
    checked = Checked([warning("nobody_exposed", cause=for_storage(str(error)))])
    return judge(corrected(rows, analysis, variants), found, analysis, checked)


def judge(
    rows: list[Row], diagnostics: RunDiagnostics, analysis: Analysis, checked: Checked, past: Past = NO_PAST
) -> Result:
    failures = diagnostics["failed_gates"] = checked.failed_gates
    diagnostics["warnings"][:0] = [*checked.warnings, *past.redefined]
    diagnostics["faults"] = list(
        dict.fromkeys(each.check.code for each in checked.faults if each.check.code not in analysis.accept)
    )
    diagnostics["decisions"] = decide(rows, analysis, diagnostics, checked.faults, past)
    mark = {"failed_gates": ",".join(failure["gate"] for failure in failures) or None}
    job = analysis.describe()
    monitored = (analysis.window, analysis.epoch_unit) if analysis.monitor and analysis.window else None
    found = definitions(analysis.tables, analysis.assignments, analysis.metrics, monitored, job)
    return with_definitions(Result([row | mark for row in rows], dict(diagnostics), job), found)
