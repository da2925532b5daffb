"""A class-data archive in the user's cache folder, from which a local JVM loads Spark's classes already parsed.

The first JVM writes a draft as it exits. A later start finds the draft finished, and gives it its name.
"""

from __future__ import annotations

import hashlib
import os
import re
import time
from pathlib import Path

import pyspark

DRAFT_SETTLES_SECONDS = 5
CLAIM_LASTS_SECONDS = 24 * 3600
UNUSED_SECONDS = 30 * 24 * 3600


def archive_options(java: str) -> str:
    """Options for the JVM. An archive that is stale or cannot be used costs nothing but its gain."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("DYADSPARK_CACHE", os.path.join(base, "dyadspark"))
    if not re.fullmatch(r"/[\w./@+-]+", folder):  # empty to turn it off, or not safe among the JVM's options
        return ""
    try:
        return _options(Path(folder), os.path.realpath(java))
    except OSError:
        return ""


def _options(folder: Path, java: str) -> str:
    # Without the JDK's own archive, a JVM that is asked for a new one does not start.
    if not (Path(java).parent.parent / "lib" / "server" / "classes.jsa").exists():
        return ""
    spark = os.environ.get("SPARK_HOME") or os.path.dirname(pyspark.__file__)
    origin = f"{java} {os.path.getmtime(java)} {spark} {os.path.getmtime(os.path.join(spark, 'jars'))}"
    archive = folder / f"{hashlib.sha256(origin.encode()).hexdigest()[:16]}.jsa"
    draft, claim = archive.with_suffix(".draft"), archive.with_suffix(".claim")
    if draft.exists() and _age(draft) > DRAFT_SETTLES_SECONDS:
        draft.replace(archive)
    if archive.exists():
        claim.touch()
        return f"-XX:SharedArchiveFile={archive} -Xshare:auto -Xlog:cds*=off"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    for other in folder.glob("*.claim"):
        if _age(other) > (CLAIM_LASTS_SECONDS if other == claim else UNUSED_SECONDS):
            for suffix in (".jsa", ".draft", ".claim"):
                other.with_suffix(suffix).unlink(missing_ok=True)
    claim.touch(exist_ok=False)  # so that one JVM writes it
    return f"-XX:ArchiveClassesAtExit={draft} -Xlog:cds*=off"


def _age(path: Path) -> float:
    return time.time() - path.stat().st_mtime
