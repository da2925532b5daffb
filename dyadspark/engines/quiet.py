"""Starting Spark without its noise, or pandas'."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from dyadspark.errors import DyadsparkError
from dyadspark.log import terminal_lock


def mute_version_notice() -> None:
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")


@contextmanager
def quiet_start() -> Iterator[None]:
    """The JVM inherits a scratch file in place of the terminal."""
    if os.environ.get("DYADSPARK_SPARK_LOG"):
        yield
        return
    with tempfile.TemporaryFile() as scratch:
        try:
            with _output_to(scratch):
                yield
        except Exception as error:
            scratch.seek(0)
            said = scratch.read().decode(errors="replace")[-2000:].strip()
            raise DyadsparkError(f"Spark did not start; it needs Java 17 or 21. {str(error)[:500]}\n{said}") from None


@contextmanager
def _output_to(file: IO[bytes]) -> Iterator[None]:
    with terminal_lock:  # or a second thread would take the first one's file for the terminal
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        try:
            for descriptor in saved:
                os.dup2(file.fileno(), descriptor)
            yield
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)
