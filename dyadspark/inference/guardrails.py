"""Reading a guardrail's test."""

from __future__ import annotations

from dyadspark.spec.diagnostics import GuardrailTest


def is_breached(test: GuardrailTest | None, margin: float, alpha: float) -> bool:
    return test is not None and test["pvalue"] < alpha and (test["excess"] > 0) == (margin > 0)


def harm(margin: float) -> str:
    return f"a {'rise' if margin > 0 else 'fall'} of over {100 * abs(margin):g}%"
