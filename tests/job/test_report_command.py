import json
import shutil
import uuid

import pytest

from tests.support import ROOT, some_in_ci, write_job

FORMAT_1 = ROOT / "tests" / "release" / "format-1-folder"


@pytest.mark.parametrize("kind", some_in_ci(["folder", "table", "uri"], 2))
@pytest.mark.on_spark
@pytest.mark.slow
def test_a_stored_run_gives_the_same_rows_and_page_once_its_inputs_are_gone(spark, request, tmp_path, cli, kind):
    if kind != "folder":
        request.getfixturevalue("classic_spark")
    places = {"folder": {"path": "out"}, "uri": {"path": (tmp_path / "out").as_uri()}}
    output = places.get(kind, {"table": f"results_{uuid.uuid4().hex}"})
    printed = {}
    for day, scale in (("2026-03-08", 1), ("2026-03-09", 2)):
        job = write_job(tmp_path, output=output, metrics={"x": {"sum": f"x * {scale}", "goal": "increase"}})
        flags = ["--date", day, "--html", tmp_path / f"{day}.html"]
        code, printed[day], err = cli("run", job, *flags, "--format", "json")
        assert code == 0, err
    (tmp_path / "dyads.csv").unlink()
    for day, flags in (("2026-03-08", ["--date", "2026-03-08"]), ("2026-03-09", [])):
        code, out, err = cli("report", job, *flags, "--html", tmp_path / "again.html", "--format", "json")
        assert code == 0 and json.loads(out) == json.loads(printed[day]), err
        page = (tmp_path / "again.html").read_text(encoding="utf-8")
        assert page == (tmp_path / f"{day}.html").read_text(encoding="utf-8")
        assert ("The run of 2026-03-08 is left out for x" in page) == (day == "2026-03-09")


@pytest.mark.parametrize(
    "flags, words",
    [
        ([], "give --output, --table, or a job file"),
        (["two"], "write --output two"),
        (["--output", "nowhere"], "Name the folder or table that `run` wrote to"),
        (["--output", "two", "--table", "t"], "not both"),
        (["--table", "t; DROP TABLE t"], "not a table's name"),
        (["--output", "two", "--experiment", "smal"], "It has: 'other', 'small'"),
        (["--output", "two", "--experiment", "small", "--date", "2026-03-09"], "latest dates are '2026-03-08'"),
        (["--output", "two", "--experiment", "other"], "lost its diagnostics"),
        (["--output", FORMAT_1, "--html", "two"], "name of a local file"),
        (["--output", FORMAT_1, "--html", "s3a://bucket/report.html"], "name of a local file"),
    ],
)
def test_a_report_that_cannot_be_made_says_what_there_is(tmp_path, monkeypatch, cli, flags, words):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FORMAT_1, "two")
    shutil.copytree("two/results/experiment=small", "two/results/experiment=other")
    code, _, err = cli("report", *flags)
    assert code == 2 and words in err
    assert not list(tmp_path.glob("*.html"))


def test_a_page_that_cannot_be_written_is_refused_before_the_scan(tmp_path, cli):
    code, _, err = cli("run", write_job(tmp_path), "--html", tmp_path / "units.csv" / "report.html")
    assert code == 2 and "--html: cannot write" in err and "Engine" not in err
