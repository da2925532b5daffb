"""How this process was started. It can be asked before Spark is imported."""

import os


def is_submitted() -> bool:
    """Whether spark-submit, or a platform that works like it, started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ
