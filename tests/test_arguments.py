"""The Python functions' arguments."""

import inspect
import re

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.spec.options import Assignments, EventTable, ReadoutOptions
from tests.support import analysis_of, analyze, small


@pytest.mark.parametrize("function", [ds.analyze, ds.aa, ds.power])
def test_every_key_is_an_argument_that_help_shows(function):
    shown = inspect.signature(function).parameters
    keys = {key for model in (EventTable, Assignments, ReadoutOptions) for key in model.model_fields}
    assert keys | {"exposure", "unit_segments"} <= shown.keys() and "options" not in shown
    assert [shown[name].default for name in ("alpha", "window", "strategy")] == [0.05, None, ds.Strategy()]


def test_faulty_arguments_come_together_under_their_own_names():
    with pytest.raises(ds.InputError) as raised:
        analyze(*small(), unit_segments="os", self_loops="keep", alpha=5, window="March")
    assert [text.split()[0] for text in raised.value.problems] == ["window", "self_loops", "unit_segments", "alpha"]
    with pytest.raises(TypeError, match="'sorce'. Did you mean 'source'"):
        analyze(*small(), sorce="a")


def test_any_iterable_serves_as_a_list():
    assert analysis_of(segments=pd.Index(["os", "kind", "os"])).table.segments == ["os", "kind"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unexposed": "keep"}, 'unexposed="keep" needs exposure times: set exposure.'),
        ({"window": ds.Window(0, 5)}, "a window needs a time column: set time."),
        ({"timeline": "1d"}, "timeline needs a window"),
        ({"unit_segments": ["id"]}, "unit_segments: 'id' is"),
        ({"metrics": {"r": ds.Ratio("dyads.time", "r")}}, "metrics.r: the ratio names no metric 'dyads.time'."),
    ],
)
def test_errors_use_the_arguments_names_and_leave_the_users_text(options, words):
    with pytest.raises(ds.InputError) as raised:
        analyze(*small(), **options)
    assert raised.value.problems[0].startswith(words) and words in str(raised.value)


def test_swapped_frames_are_noticed(spark):
    with pytest.raises(ds.InputError, match="seem to be swapped: 'a' is a column of the assignments"):
        analyze(*small()[::-1])


@pytest.mark.parametrize("kind", [ds.Count, ds.Sum, ds.Pairs, ds.Users, ds.Ratio, ds.Design, ds.Strategy])
def test_help_explains_every_argument(kind):
    idle = {ds.Pairs: {"cap"}, ds.Users: {"cap"}, ds.Ratio: {"table"}}.get(kind, set())
    assert set(inspect.signature(kind).parameters) - idle == set(re.findall(r"(?m)^ +(\w+): ", kind.__doc__))


def test_advice_leaves_a_column_that_looks_like_a_key(spark):
    dyads, units = small()
    dyads["analysis"] = [{"flag": row % 2} for row in range(len(dyads))]
    with pytest.raises(ds.InputError, match="Write a condition: analysis.flag = 1 "):
        analyze(dyads, units, metrics={"n": ds.Count("analysis.flag")})


@pytest.mark.parametrize("given, margin", [("2%", 0.02), ("-0.7 %", -0.007), ("+200%", 2), (0.99, 0.99), (-0.5, -0.5)])
def test_a_guardrail_is_a_percentage_or_a_fraction(given, margin):
    assert ds.Count(guardrail=given).aim == {"guardrail": margin}


@pytest.mark.parametrize(
    "given, fix", [(2, 'guardrail="2%"|guardrail: 2%'), (-1, "-100%"), ("0%", "other than zero"), ("two", "2%")]
)
def test_a_margin_that_may_be_meant_otherwise_is_refused(given, fix):
    with pytest.raises(ds.InputError, match=fix):
        ds.Count(guardrail=given)
