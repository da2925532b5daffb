"""Telling local paths from URIs, and handing either to Spark."""

from __future__ import annotations

import os
import re


def is_uri(path: str) -> bool:
    return re.match(r"[a-zA-Z][\w+.-]+:/", path) is not None


def for_spark(path: str) -> str:
    """A local path as a URI, with the glob characters of a name that exists taken literally."""
    if is_uri(path):
        return path
    return "file://" + (re.sub(r"([\[\]{}*?\\])", r"\\\1", path) if os.path.exists(path) else path)
