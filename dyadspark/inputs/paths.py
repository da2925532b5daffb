"""Telling local paths from URIs, and handing either to Spark."""

from __future__ import annotations

import os
import re


def is_uri(path: str) -> bool:
    return re.match(r"[a-zA-Z][\w+.-]+:/", path) is not None


def literal_path(path: str) -> str:
    """A path whose glob characters Spark takes as they are."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", path)


def for_spark(path: str) -> str:
    """A local path as a URI, with the glob characters of a name that exists taken literally."""
    if is_uri(path):
        return path
    return "file://" + (literal_path(path) if os.path.exists(path) else path)
