import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.cli.demo import simulate, write_demo
from tests.support import InMemory, one_quick

METRICS = {
    "messages": ds.Count(goal="increase"),
    "words": ds.Sum("words"),
    "words_per_message": ds.Ratio("words", "messages", guardrail=-0.05),
}


@pytest.mark.parametrize("seed", one_quick(range(8)))
def test_the_demo_makes_its_point_with_any_seed(seed):
    messages, users, truth = simulate(seed)
    entry = users["first_seen"].to_numpy()
    before = (messages["sent_at"] < pd.Timestamp("2026-03-08")).to_numpy()
    since = users["enrolled_at"].to_numpy()
    ends = messages[["sender", "recipient"]].to_numpy().T
    during = (messages["sent_at"] >= np.maximum(np.maximum(*since[ends]), np.fmin(*entry[ends]))).to_numpy()
    values = np.column_stack([during, during * messages["words"], before, before * messages["words"]])
    design = ds.Design(control="old", split={"old": 2, "new": 1})
    analysis = InMemory(["conditional/guarded", "ordinary"], design, METRICS, cuped=True, explain=["roles"])
    network = analysis.network_of_frames(
        messages.rename(columns={"sender": "a", "recipient": "b"}).assign(t=10 * during),
        users.rename(columns={"user_id": "id", "variant": "arm"}),
        values,
    )
    found = {(row["metric"], row["part"], row["estimator"]): row for row in analysis.rows(*network)}
    is_new, sides = (users["variant"] == "new").to_numpy(), (ends, ends[::-1])
    now = pd.concat(
        messages.assign(new=is_new[own])[~is_new[other] & (messages["sent_at"] >= entry[own])] for own, other in sides
    )
    old, new = now.groupby("new")["words"].mean()
    assert truth.pop(("words_per_message", "rollout")) == pytest.approx(new / old - 1, abs=0.007)
    for (metric, part), effect in truth.items():
        row = found[metric, part, "conditional"]
        assert row["rel_effect"] == pytest.approx(effect, abs=3.5 * row["rel_effect_se"])
    assert found["messages", None, "ordinary"]["rel_effect_ci_upper"] < truth["messages", None] - 0.02
    assert analysis.decisions(*network)[0]["decision"] == "ship"


@pytest.mark.slow
def test_the_demo_keeps_edited_files(tmp_path):
    assert 0.15 < write_demo(tmp_path)["messages", None] < 0.2
    (tmp_path / "job.yaml").write_text("mine")
    assert write_demo(tmp_path) is None
    assert (tmp_path / "job.yaml").read_text() == "mine"
