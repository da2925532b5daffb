"""Hadoop's file systems, in a session whose JVM is within reach."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def hadoop_path(spark: Any, uri: Any, options: Mapping[str, str] | None = None) -> tuple[Any, Any]:
    """Its file system and its path. A reader's `options` may hold credentials."""
    path, settings = spark._jvm.org.apache.hadoop.fs.Path(uri), spark._jsparkSession.sessionState().newHadoopConf()
    for key, value in (options or {}).items():
        settings.set(key, value)
    return path.getFileSystem(settings), path
