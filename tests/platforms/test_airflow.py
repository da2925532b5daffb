"""The example DAG, under Airflow's own test command."""

import json
import sys

import pytest

from tests.support import ROOT, small, write_job

pytestmark = pytest.mark.platform
AIRFLOW = ROOT / ".venv-airflow/bin/airflow"


@pytest.mark.skipif(not AIRFLOW.exists(), reason="run make test-platforms")
def test_the_dag_runs_the_folder_for_its_date_and_fails_on_a_stop(servers):
    home = servers.folder / "airflow"
    for folder in ("dags", "conf/experiments"):
        (home / folder).mkdir(parents=True)
    (home / "jobs").symlink_to(ROOT / "jobs")
    (home / "dags/experiments.py").write_text(
        (ROOT / "conf/airflow_dag.py").read_text().replace("/opt/dyadspark", str(home))
    )
    dyads = small()[0]
    dyads.assign(x=dyads["a"] < 5).astype(int).to_csv(home / "conf/experiments/dyads.csv", index=False)
    metrics, analysis = {"x": {"sum": "x", "goal": "increase"}}, {"readouts": ["ht/plugin"], "alpha": 0.5}
    write_job(
        home / "conf/experiments",
        metrics=metrics,
        analysis=analysis,
        output={"path": str(home / "out")},
        spark={"spark.sql.shuffle.partitions": 2, "spark.ui.enabled": "false"},
    )
    env = {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "PYSPARK_PYTHON": sys.executable,
    }
    assert servers.run(AIRFLOW, "db", "migrate", **env)[0] == 0
    code, out, err = servers.run(AIRFLOW, "dags", "test", "experiments", "2026-03-08T06:00:00+00:00", **env)
    assert code and "Error code is: 4" in out + err, (out + err)[-3000:]
    (state,) = json.loads(servers.run("dyadspark", "status", "--output", home / "out", "--format=json")[1])[
        "experiments"
    ]
    assert (state["run_date"], state["decision"]) == ("2026-03-08", "stop")
