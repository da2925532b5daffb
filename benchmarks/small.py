"""Small data from a cold start: the documented first analysis, as files and as pandas frames."""

from __future__ import annotations

import re
from pathlib import Path

GUIDE = Path(__file__).parent.parent / "docs" / "first-analysis.md"
ON_FRAMES = """
import json, pandas as pd, dyadspark as ds
result = ds.analyze(
    pd.read_csv("calls.csv"), pd.read_csv("assignments.csv"),
    source="caller", target="callee", unit="user_id", variant="variant",
    design=ds.Design(control="old", split={"old": 1, "new": 1}),
    metrics={"calls": ds.Count(), "seconds": ds.Sum("duration"), "length": ds.Ratio("seconds", "calls")},
    engine="sail",
)
print(json.dumps([row["effect"] for row in result.rows]))
"""


def write_first_analysis(root: Path) -> Path:
    folder = root / "first-analysis"
    folder.mkdir(exist_ok=True)
    for name, text in re.findall(r"(?s)```\w+ (\S+)\n(.*?)```", GUIDE.read_text()):
        (folder / name).write_text(text)
    return folder
