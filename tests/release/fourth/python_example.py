import numpy as np
import pandas as pd

import dyadspark as ds

rng = np.random.default_rng(0)
calls = pd.DataFrame(rng.integers(0, 1000, (20_000, 2)), columns=["caller", "callee"])
calls["duration"] = rng.exponential(90, len(calls))
users = pd.DataFrame({"user_id": range(1000), "variant": rng.choice(["old", "old", "new"], 1000)})

experiment = dict(
    source="caller",
    target="callee",
    unit="user_id",
    variant="variant",
    design=ds.Design(control="old", split={"old": 2, "new": 1}),
    metrics={
        "calls": ds.Count(),
        "seconds": ds.Sum("duration", cap=ds.Quantile(0.999)),
        "length": ds.Ratio("seconds", "calls"),
    },
)
result = ds.analyze(calls, users, **experiment)
print(result)
result.to_pandas().query("primary")[["metric", "rel_effect", "pvalue"]]
result.diagnostics["warnings"]
result.plot()
result.to_html("report.html")

print(ds.aa(calls, users, **experiment, repeats=100))
print(ds.power(calls, users, **experiment, traffic=[0.1, 0.5], mde=0.05))
