"""A daily read-out on Airflow 3, with the Apache Spark provider. See docs/deployment.md."""

from datetime import datetime, timezone

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG

with DAG(
    dag_id="noise_cancellation",
    schedule="0 6 * * *",
    start_date=datetime(2026, 3, 2, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
):
    SparkSubmitOperator(
        task_id="analyse",
        conn_id="spark_default",
        application="/opt/dyadspark/jobs/run_experiment.py",
        application_args=["/opt/dyadspark/conf/daily.yaml", "--date", "{{ data_interval_end | ds }}"],
        properties_file="/opt/dyadspark/conf/spark-defaults.conf",
        retries=1,
    )
