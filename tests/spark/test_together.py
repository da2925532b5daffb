"""Work that is done or given up lets go of what it kept at once, and not when the collector finds it."""

import gc

import pytest
from pyspark.sql import DataFrame

import dyadspark as ds
from dyadspark.spark.passes.together import alone, together
from tests.support import analyze, random_experiment


class FailingQuery:
    kind = "one"

    @classmethod
    def answer(cls, queries, stack):
        raise RuntimeError("the pass failed")


def work(released):
    try:
        yield [FailingQuery()]
    finally:
        released.append(True)


def test_a_failed_pass_releases_its_work():
    held = work(released := [])
    with pytest.raises(RuntimeError, match="the pass failed"):
        alone(held)
    assert released == [True]


def test_a_failed_shared_pass_releases_every_work():
    released = []
    held = {name: work(released) for name in "ab"}
    assert together(held, map) == {} and released == [True, True]


def test_a_finished_run_holds_no_frame(classic_spark):
    """Each holds its plan and broadcasts in the driver's heap, which a long morning would fill."""

    def frames():
        return sum(issubclass(type(each), DataFrame) for each in gc.get_objects())

    analyze(*random_experiment())  # a library's first use may leave cycles of its own
    gc.collect()
    gc.disable()
    try:
        before = frames()
        analyze(*random_experiment(), metrics={"x": ds.Sum("x", guardrail="5%")})
        assert frames() == before
    finally:
        gc.enable()
