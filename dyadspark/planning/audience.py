"""Planning a test that is aimed at an audience: the users who meet a condition, or all who are listed."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, fault
from dyadspark.inputs.fields import resolve
from dyadspark.inputs.input import Given
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.readouts import AUDIENCE


def in_audience(given: Given, audience: str | bool | None) -> Given:
    """With only the users who meet the condition."""
    if not isinstance(audience, str):
        if audience not in (None, True, False):
            raise InputError("audience is a condition on the users, as in \"os = 'android'\", or True for all of them.")
        return given
    users = given["assignments"]
    test = resolve(users.frame, audience, "audience")
    if not isinstance(test.type, T.BooleanType):
        raise InputError(
            fault("audience", f" is {audience!r}, which is no condition. Write one such as os = 'android'.")
        )
    expressions = [*users.expressions, *filter(None, [test.expression])]
    frame = users.frame.where(F.coalesce(test.column, F.lit(False)))
    return {**given, "assignments": replace(users, frame=frame, expressions=expressions, filtered_from=None)}


def aimed(analysis: Analysis, traffic: float) -> Analysis:
    """With the read-out `audience` first, and that share of the audience enrolled from the start."""
    others = analysis.readout.readouts or []
    return replace(
        analysis,
        design=replace(analysis.design, traffic=traffic),
        readout=analysis.readout.but(readouts=[str(AUDIENCE), *others]),
    )
