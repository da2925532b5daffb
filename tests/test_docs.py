"""The manual's examples run, and its references match the code."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import dyadspark as ds
from dyadspark.job.batch import load_batch
from dyadspark.job.json_schema import schema_text
from dyadspark.job.keys import JobKeys
from dyadspark.job.load import load_job
from dyadspark.job.validation import keys_of
from dyadspark.spec.options import FaultCode
from dyadspark.spec.results import COLUMNS
from dyadspark.spec.warnings import WARNINGS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name):
    return re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page(name))


def follow(steps, cli):
    """Writes a page's files into the working folder, and runs its commands. Gives the last one's output."""
    out = None
    for kind, name, text in steps:
        if name:
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text)
        for line in text.splitlines() if kind == "console" else ():
            code, out, err = cli(*shlex.split(line)[2:])
            assert code == 0, err
    return out


@pytest.mark.slow
def test_the_first_analysis(spark, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    follow(blocks("docs/first-analysis.md"), cli)
    # Four of eight users in an arm make a user weigh 2, a pair in it 8 × 7/(4 × 3), and a mixed pair 8 × 7/(4 × 4).
    # At half the traffic, s is twice a pair's total and c is the total. Gus is exposed before Jo calls.
    new, old = 2 * 260 + 56 / 12 * 2 * (480 + 330) - 56 / 16 * 60, 2 * 120 + 56 / 12 * (2 - 1 - 1) * (310 + 95)
    seconds = ds.read_results("out").query("primary and metric == 'seconds'")
    assert seconds["effect"].item() == pytest.approx((new - old) / 8)
    assert {path.name for path in tmp_path.rglob("*.html")} == {"report.html", "aa.html", "power.html"}


@pytest.mark.slow
def test_the_python_examples(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, _, text in blocks("docs/python.md") + blocks("README.md"):
        if kind == "python":
            exec(text, names)
    assert sum(names["result"].diagnostics["rows"].values()) == len(names["calls"])


@pytest.mark.slow
@pytest.mark.engine
def test_the_notebook_runs_to_a_decision(tmp_path, monkeypatch):
    monkeypatch.setenv("DYADSPARK_ENGINE", "sail")
    nbclient = pytest.importorskip("nbclient", reason="make test-sail has Jupyter")
    import nbformat

    notebook = nbformat.read(ROOT / "examples" / "from_frames_to_a_decision.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert "Ship “new”" in outputs[-2]["data"]["text/html"] and "image/png" in outputs[-1]["data"]
    assert not [output for output in outputs if output.get("name") == "stderr"]
    assert "The effect over the looks" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_example_job_is_valid():
    assert load_job(ROOT / "conf" / "daily.yaml", "2026-03-08").analysis.window.end == "2026-03-08"
    assert [run.error for run in load_batch([ROOT / "conf" / "experiments"], "2026-03-08", (), None)] == [None, None]


def test_the_json_schema_is_current():
    assert json.loads(page("docs/job.schema.json")) == json.loads(schema_text()), "run: make schema"


def all_keys(kind):
    nested = [*keys_of(kind).values(), *get_args(kind)]
    return set(keys_of(kind)).union(*map(all_keys, nested))


@pytest.mark.parametrize(
    "name, expected",
    [
        ("job-file", all_keys(JobKeys)),
        ("results", {*COLUMNS, *WARNINGS, *get_args(FaultCode)}),
        ("python", set(ds.__all__) - {"__version__"}),
    ],
)
def test_the_reference_names_everything(name, expected):
    code = " ".join(re.findall(r"`([^`\n]+)`", page(f"docs/{name}.md")))
    assert expected - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page(path)):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", page(linked))
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.slow
def test_the_payments_example_ships_and_finds_its_worth(spark, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    told = subprocess.run(
        [sys.executable, ROOT / "examples" / "payments.py"], capture_output=True, text=True, check=True
    )
    steps = blocks("docs/payments.md")
    printed = " ".join(follow(steps, cli).split())
    assert all(" ".join(part.split()) in printed for part in steps[-1][2].split("…"))
    for metric, truth in zip(("payments", "net_revenue"), re.findall(r"\d+", told.stdout), strict=True):
        low, high = re.search(rf"more {metric} \(([\d,]+) to ([\d,]+)\)", printed).groups()
        assert int(low.replace(",", "")) < int(truth) < int(high.replace(",", ""))
