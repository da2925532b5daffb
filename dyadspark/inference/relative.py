"""The relative effect's interval, by inverting the test (Fieller). Ours."""

from __future__ import annotations

import math


def fieller(
    control: float, effect: float, v0: float, v1: float, z: float, v01: float = 0
) -> tuple[float, float] | None:
    """The ρ with (μ₁ − ρμ₀)² ≤ z²(V₁ + ρ²V₀ − 2ρV₀₁), as sign(μ₀)(ρ − 1). None unless that is a bounded interval.

    In δ = ρ − 1 it reads aδ² − 2bδ + c ≤ 0, and c > 0 is the test itself. So zero is left out exactly when p < α.
    """
    change, (t0, t1, t01) = effect / control, (z * z * v / control / control for v in (v0, v1, v01))
    a, b, c = 1 - t0, change + t0 - t01, change * change - (t0 + t1 - 2 * t01)
    spread = t1 + (1 + change) * (1 + change) * t0 - 2 * (1 + change) * t01  # an arm's own term can be negative
    discriminant = spread - t0 * t1 + t01 * t01
    if not (a > 0 and spread >= 0 and 0 <= discriminant < math.inf):
        return None
    far = b + math.copysign(math.sqrt(discriminant), b)  # this way round, nothing cancels
    low, high = sorted(math.copysign(1, control) * end for end in (far / a, c / far if far else 0.0))
    return low, high
