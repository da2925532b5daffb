"""Users' copies of the first release's jobs/run_experiment.py import `main` from here."""

from dyadspark.cli.commands import main

__all__ = ["main"]
