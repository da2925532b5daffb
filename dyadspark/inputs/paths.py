"""Telling local paths from URIs, and handing either to Spark."""

from __future__ import annotations

import os
import re
from pathlib import Path

from dyadspark.engines.submitted import is_on_databricks


def is_uri(path: str) -> bool:
    return re.match(r"[a-zA-Z][\w+.-]+:/", path) is not None


def without_scheme(path: str) -> str:
    """Spark writes file:///a as file:/a."""
    return re.sub(r"^[a-zA-Z][\w+.-]+:(//[^/]*)?", "", path)


def literal_path(path: str) -> str:
    """A path whose glob characters Spark takes as they are."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", path)


def for_spark(path: str, exists: bool = False, escape: bool = True) -> str:
    """A local path as a URI, with the glob characters of a name that exists taken literally."""
    plain = literal_path(path) if escape and (exists or os.path.exists(path)) else path
    if is_on_databricks() and path.startswith(("/Volumes/", "/dbfs/")):  # only Python sees these as local folders
        return f"dbfs:{plain.removeprefix('/dbfs')}"
    return plain if is_uri(path) else f"file://{plain}"


def locate(path: str, base: Path) -> str:
    """A path with no scheme is local, whatever Spark's default file system is."""
    return path if is_uri(path) else os.path.abspath(base / os.path.expanduser(path))
