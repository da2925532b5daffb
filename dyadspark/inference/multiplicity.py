"""Corrections for testing many rows at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np

from dyadspark.spec.diagnostics import Corrected

Test = TypeVar("Test", bound=Corrected)


def adjust_pvalues(pvalues: Sequence[float], method: str) -> list[float]:
    """Holm's step-down (`holm`) or Benjamini and Hochberg's step-up (`bh`) adjusted p-values."""
    if not pvalues:
        return []
    if method == "bh":
        from scipy.stats import false_discovery_control

        return np.atleast_1d(false_discovery_control(pvalues)).tolist()
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(np.array(pvalues)[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)].tolist()


def with_holm(tests: Sequence[Test]) -> list[Test]:
    """Sets each test's `pvalue_adjusted`, from all their `pvalue`s."""
    adjusted = adjust_pvalues([test["pvalue"] for test in tests], "holm")
    return [cast(Test, {**test, "pvalue_adjusted": pvalue}) for test, pvalue in zip(tests, adjusted, strict=True)]
