"""A warning, as the diagnostics hold it."""

from __future__ import annotations

from typing import Any


def warning(code: str, message: str, **about: str) -> dict[str, Any]:
    """`about` names the `metric` or the `treatment`, where it concerns only one."""
    return {"code": code, "message": message} | about
