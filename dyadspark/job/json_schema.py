"""Prints the job file's JSON Schema, for editors."""

import json

from dyadspark.job.keys import JobKeys


def schema_text() -> str:
    return json.dumps(JobKeys.model_json_schema(), indent=2)


if __name__ == "__main__":
    print(schema_text())
