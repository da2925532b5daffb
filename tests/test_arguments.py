"""The Python functions' arguments. None of this needs an engine."""

import inspect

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


def test_precombine_is_an_older_name_for_filter_first():
    assert [ds.Strategy(**{name: False}).filters_first for name in ("precombine", "filter_first")] == [False] * 2
    with pytest.raises(ds.InputError, match="filter_first alone"):
        ds.Strategy(precombine=True, filter_first=False)
