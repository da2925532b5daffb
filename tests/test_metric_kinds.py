"""A new kind of metric takes one class, and no change to the scan or the inference."""

from dataclasses import dataclass

import pytest

import dyadspark as ds
from dyadspark.spec.metrics.arithmetic import Operation
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.tally import Tally
from tests.support import analyze, assert_same_rows, random_experiment


@dataclass(frozen=True)
class Mean(Metric):
    kind = "mean"

    column: str

    def tallies(self, name):
        return {f"{name} total": Tally(self.column), f"{name} rows": Tally(self.column, counts_rows=True)}

    def arithmetic(self, name):
        return Operation("/", *self.tallies(name))


@pytest.mark.slow
def test_a_mean_is_the_ratio_of_its_two_sums(spark):
    options = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10), "readouts": None}
    metrics = {"x": ds.Sum("x"), "n": ds.Count("x"), "ratio": ds.Ratio("x", "n"), "mean": Mean("x")}
    rows = analyze(*random_experiment(), metrics=metrics, **options).rows
    ratio, mean = ([row | {"metric": ""} for row in rows if row["metric"] == name] for name in ("ratio", "mean"))
    assert_same_rows(mean, ratio)


def test_no_metric_may_have_the_name_of_anothers_sum():
    with pytest.raises(ds.InputError, match="metrics.m: it needs the name 'm rows'"):
        analyze(*random_experiment(), metrics={"m": Mean("x"), "m rows": ds.Count()})
