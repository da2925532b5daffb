import numpy as np
import pandas as pd

import dyadspark as ds

rng = np.random.default_rng(0)
users = pd.DataFrame({"user_id": range(10_000)})
friends = rng.integers(0, len(users), (30_000, 2))
friends = friends[friends[:, 0] != friends[:, 1]]
calls_a_week = rng.gamma(2, 2, len(friends))


def make_calls(monday, rates):
    ends = rng.permuted(np.repeat(friends, rng.poisson(rates), axis=0), axis=1)
    return pd.DataFrame(ends, columns=["caller", "callee"]).assign(
        at=pd.Timestamp(monday) + pd.to_timedelta(rng.integers(0, 7 * 86_400, len(ends)), unit="s"),
        dropped=rng.random(len(ends)) < 0.2,
    )


history = pd.concat([make_calls(monday, calls_a_week) for monday in ("2026-02-16", "2026-02-23")])
history.head(3)

job = {
    "source": "caller",
    "target": "callee",
    "time": "at",
    "unit": "user_id",
    "design": ds.Design(control="old", split={"old": 1, "new": 1}),
    "readouts": ["conditional/guarded"],
    "metrics": {
        "calls": ds.Count(goal="increase"),
        "dropped": ds.Count("dropped"),
        "drop_rate": ds.Ratio("dropped", "calls", guardrail=0.1),
    },
}
past = {"pre_window": ds.Window("2026-02-16", "2026-02-23"), "window": ds.Window("2026-02-23", "2026-03-02")}
ds.power(history, users, **job, **past, traffic=[0.1, 0.5, 1])

ds.aa(history, users, **job, **past, repeats=400)

users["variant"] = rng.choice(["old", "new"], len(users))
both_have_it = (users["variant"].to_numpy()[friends] == "new").all(axis=1)
calls = pd.concat([history, make_calls("2026-03-02", calls_a_week * (1 + 0.06 * both_have_it))])

looks = []
for today in pd.date_range("2026-03-03", "2026-03-09").date:
    result = ds.analyze(
        calls,
        users,
        **job,
        variant="variant",
        pre_window=ds.Window("2026-02-23", "2026-03-02"),
        window=ds.Window("2026-03-02", today),
        monitor=ds.Monitor(until="2026-03-09"),
        explain=["roles"],
        timeline="1d",
    )
    looks.append(result.to_pandas())
    decision = result.decisions[0]["decision"]
    print(today, decision)
    if decision != "continue":
        break

result

result.plot()

page = result.to_html("report.html", history=pd.concat(looks))
