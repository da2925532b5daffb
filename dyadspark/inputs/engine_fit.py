"""Whether the engine in use can be trusted with a job's expressions."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from pyspark.sql import SparkSession
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.errors import EngineRefusal, InputError
from dyadspark.inputs.fields import Expression
from dyadspark.inputs.sql_text import tokens
from dyadspark.redact import redact
from dyadspark.spec.warnings import Notice, warning

MOST_NAMED = 3
# What Sail is known to get wrong, as a pattern of words and signs, and what to write. NUMBER is a column of numbers.
_WRONG_ON_SAIL = {
    r"WEEKDAY \(": "pmod(dayofweek(day) + 5, 7)",
    r"(EXTRACT|DATE_?PART) \( (DOW|DAYOFWEEK)\w* ": "dayofweek(day)",
    r"TO_TIMESTAMP \( (NUMBER \)|\w+ /)": "timestamp_seconds(number)",
    r"(TIMESTAMPDIFF|DATE_?DIFF) \( (DAY|WEEK|MONTH|QUARTER|YEAR) , [^,()]+ ,": (
        "datediff(end, start) for calendar days, or a difference of unix_timestamp"
    ),
    r"INITCAP \(": "lower(text)",
}


def check_engine(spark: SparkSession, expressions: Sequence[Expression]) -> list[Notice]:
    """Leaves the job to Spark if Sail may give other values. Where Spark cannot take over, what is known to differ is
    refused, and the rest gets a warning.
    """
    engine = Engine.of(spark)
    if engine.name == "spark" or not expressions:
        return []
    from dyadspark.inputs.portable import is_portable
    from dyadspark.inputs.portable_queries import doubtful_pieces

    doubtful = [
        piece.description
        for each in expressions
        for piece in (doubtful_pieces(each, spark) if each.schema is None else [each])
        if each.schema is None or not is_portable(each.text, each.schema)
    ]
    if not doubtful:
        return []
    doubtful = list(dict.fromkeys(doubtful))
    others = f"; and {len(doubtful) - MOST_NAMED} more" if len(doubtful) > MOST_NAMED else ""
    message = redact(f"Sail may give other values than Spark for {'; '.join(doubtful[:MOST_NAMED])}{others}.")
    if engine.has_spark_behind:
        raise EngineRefusal(message)
    if wrong := [problem for each in expressions for problem in _known_to_differ(each)]:
        raise InputError(*wrong)
    return [warning("engine_may_differ", doubt=message)]


def _known_to_differ(expression: Expression) -> Iterator[str]:
    numbers = {field.name.upper() for field in expression.schema or () if isinstance(field.dataType, T.NumericType)}
    words = (token.value.upper().replace(" ", "") for token in tokens(expression.text))
    shape = " ".join("NUMBER" if word in numbers else word for word in words)
    for pattern, fix in _WRONG_ON_SAIL.items():
        if re.search(rf"\b{pattern}", shape):
            yield redact(f"Sail gives wrong values for {expression.description}. Write {fix}, or run the job on Spark.")
