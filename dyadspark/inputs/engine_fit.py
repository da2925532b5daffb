"""Whether the engine in use can be trusted with a job's expressions."""

from __future__ import annotations

from collections.abc import Sequence

from dyadspark.engines.engine import Engine
from dyadspark.errors import EngineRefusal
from dyadspark.inputs.fields import Expression
from dyadspark.redact import redact
from dyadspark.spec.warnings import Notice, warning

MOST_NAMED = 3


def check_engine(engine: Engine, expressions: Sequence[Expression]) -> list[Notice]:
    """Leaves the job to Spark if Sail may give other values. Where Spark cannot take over, it gives a warning."""
    if engine.name == "spark" or not expressions:
        return []
    from dyadspark.inputs.portable import is_portable

    doubtful = [each.description for each in expressions if not (each.schema and is_portable(each.text, each.schema))]
    if not doubtful:
        return []
    doubtful = list(dict.fromkeys(doubtful))
    others = f"; and {len(doubtful) - MOST_NAMED} more" * (len(doubtful) > MOST_NAMED)
    message = redact(f"Sail may give other values than Spark for {'; '.join(doubtful[:MOST_NAMED])}{others}.")
    if engine.has_spark_behind:
        raise EngineRefusal(message)
    return [warning("engine_may_differ", doubt=message)]
