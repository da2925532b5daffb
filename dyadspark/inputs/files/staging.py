"""Plain UTF-8 copies of local text files that the engine cannot read as they are. They go when the process ends."""

from __future__ import annotations

import io
import os
import re
import shutil
import tempfile
from functools import cache

from dyadspark.engines.engine import Engine
from dyadspark.errors import InputError
from dyadspark.inputs.files.file_systems import File, open_decompressed
from dyadspark.inputs.paths import is_uri


def readable_path(file: File, engine: Engine, encoding: str = "") -> str:
    """With an `encoding`, the text is recoded and its line ends made plain."""
    has_odd_name = not engine.escapes_globs and re.search(r"[\[\]{}*?\\%#]", file.path)
    if is_uri(file.path):
        if encoding:
            raise InputError(
                f"{file.path} is {encoding.upper()} text, which this reader cannot take. Save it as UTF-8."
            )
        return file.path
    lacks_codec = file.compression == ".zst" and not engine.reads_zstd
    if not (encoding or lacks_codec or has_odd_name):
        return file.path
    if not engine.is_local:
        raise InputError(f"this cluster cannot read {file.path} as it is stored. Save it as UTF-8, plain or with gzip.")
    path = os.path.join(tempfile.mkdtemp(dir=_folder().name), "data")
    if not (encoding or lacks_codec):
        os.symlink(file.path, path + file.compression)
        return path + file.compression
    with open_decompressed(file) as stream, open(path, "wb") as copy:
        if encoding:
            text = io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, errors="replace")
            copy.writelines(line.encode() for line in text)
        else:
            shutil.copyfileobj(stream, copy)
    return path


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="dyadspark-")
