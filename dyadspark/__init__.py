"""A/B test analysis for outcomes between two users (arXiv 2505.20780), on Spark.

The names here are the public interface. Every submodule is private, and may change.
"""

from dyadspark.api import aa, analyze, cluster, power
from dyadspark.arguments import Table
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.result import Result
from dyadspark.spec.design import Design
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.metrics.days import Days
from dyadspark.spec.metrics.formula import Formula
from dyadspark.spec.metrics.funnel import Funnel
from dyadspark.spec.metrics.mean import Mean
from dyadspark.spec.metrics.pairs import Pairs
from dyadspark.spec.metrics.percentile import Percentile
from dyadspark.spec.metrics.ratio import Ratio
from dyadspark.spec.metrics.sum import Sum
from dyadspark.spec.metrics.tally import Quantile
from dyadspark.spec.metrics.users import Users
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import Window
from dyadspark.storage.history import read_diagnostics, read_results
from dyadspark.version import VERSION as __version__

__all__ = [
    "Count",
    "Days",
    "Design",
    "DyadsparkError",
    "Formula",
    "Funnel",
    "InputError",
    "Mean",
    "Monitor",
    "Pairs",
    "Percentile",
    "Quantile",
    "Ratio",
    "Result",
    "Strategy",
    "Sum",
    "Table",
    "Users",
    "Window",
    "__version__",
    "aa",
    "analyze",
    "cluster",
    "power",
    "read_diagnostics",
    "read_results",
]
