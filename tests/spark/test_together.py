"""Work that is given up lets go of what it kept at once, and not when the collector finds it."""

import pytest

from dyadspark.spark.passes.together import alone, together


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
