"""Keeping standard output for the result under spark-submit."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any

from dyadspark.engines.submitted import is_submitted


@contextmanager
def submitted_stderr() -> Iterator[None]:
    """spark-submit merges Python's standard error into its standard output. Its JVM's own stays apart."""
    with ExitStack() as stack:
        if is_submitted() and _shares_standard_output():
            from pyspark import SparkContext

            SparkContext._ensure_initialized()
            stack.enter_context(redirect_stderr(_JavaStream(SparkContext._jvm)))  # type: ignore[type-var]
        yield


class _JavaStream:
    encoding = "utf-8"

    def __init__(self, jvm: Any) -> None:
        self._stream = jvm.System.err

    def write(self, text: str) -> int:
        self._stream.write(bytearray(text.encode(errors="replace")))
        return len(text)

    def flush(self) -> None:
        self._stream.flush()

    def isatty(self) -> bool:
        return False


def _shares_standard_output() -> bool:
    return sys.stderr is sys.__stderr__ and os.path.sameopenfile(1, 2)
