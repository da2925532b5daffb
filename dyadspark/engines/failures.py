"""Faults that only show while Spark reads the data, turned into messages."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import Column
from pyspark.sql import functions as F

from dyadspark.errors import DyadsparkError, InputError

_OPEN, _CLOSE = "<<dyadspark:", ":dyadspark>>"
# Spark's own error classes that mean the data or an expression is at fault, not the cluster.
_DATA_FAULT = re.compile(
    r"\[(?:DIVIDE_BY_ZERO|REMAINDER_BY_ZERO|\w*OVERFLOW\w*|CAST_INVALID_INPUT|NUMERIC_VALUE_OUT_OF_RANGE"
    r"|MALFORMED_\w+|CANNOT_PARSE_\w+|INVALID_ARRAY_INDEX\w*|CANNOT_READ_FILE_FOOTER"
    r"|FAILED_READ_FILE\.(?:CANNOT_READ_FILE_FOOTER|PARQUET_COLUMN_DATA_TYPE_MISMATCH))[^\n]*"
)


def refuse(before: str, value: Column, after: str) -> Column:
    """Stops the job with a message around the value, in the rows where it is evaluated."""
    shown = F.substring(F.coalesce(value.cast("string"), F.lit("null")), 1, 80)
    return F.raise_error(F.concat(F.lit(f"{_OPEN}{before} '"), shown, F.lit(f"'{after}{_CLOSE}")))


def first_line(error: Exception) -> str:
    """Spark's message without the query plan or stack that follows it."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    if lines[0].startswith("An error occurred while calling") and len(lines) > 1:  # Py4J's preamble
        lines = [re.sub(r"^: ([\w.$]+(Exception|Error): )?", "", lines[1])]
    return re.split(r" ?SQLSTATE|; line \d", lines[0])[0][:400]


def _context_loggers() -> list[logging.Logger]:
    try:
        from pyspark.logger import PySparkLogger
    except ImportError:  # Spark 3.5
        return []
    return [PySparkLogger.getLogger(f"{api}QueryContextLogger") for api in ("DataFrame", "SQL")]


@contextmanager
def data_faults() -> Iterator[None]:
    # PySpark logs each analysis error as a page of JSON, even one that is caught and explained.
    loggers = _context_loggers()
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        yield
    except DyadsparkError:
        raise
    except Exception as error:
        text = str(error)
        if refused := re.search(f"{_OPEN}(.*?){_CLOSE}", text, re.DOTALL):
            raise InputError(refused[1]) from None
        if fault := _DATA_FAULT.search(text):
            cause = fault[0].split("SQLSTATE")[0][:400]
            raise InputError(f"Spark could not read or evaluate the data: {cause}") from None
        raise
    finally:
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled
