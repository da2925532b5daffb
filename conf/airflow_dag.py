"""A team's experiments, each morning, on Airflow 3, with the Apache Spark provider. See docs/deployment.md."""

from datetime import datetime, timezone

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG

# Where Airflow is set to data intervals, the logical date is the day before. A run started by hand may have neither.
DAY = "{{ (dag_run.data_interval_end or dag_run.run_after) | ds }}"

with DAG(
    dag_id="experiments",
    schedule="0 6 * * *",
    start_date=datetime(2026, 3, 2, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
):
    SparkSubmitOperator(
        task_id="analyse",
        conn_id="spark_default",
        application="/opt/dyadspark/jobs/run_experiment.py",
        application_args=["/opt/dyadspark/conf/experiments", "--date", DAY, "--exit-on", "stop"],
        # These add to the site's spark-defaults.conf, which a properties_file would replace.
        conf={"spark.sql.ansi.enabled": "true", "spark.sql.codegen.maxFields": "400"},
        driver_memory="8g",
        executor_memory="12g",
        retries=0,  # a stop or a failed gate would only fail again; Spark retries lost tasks by itself
    )
