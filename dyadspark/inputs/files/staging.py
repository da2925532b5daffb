"""Scratch copies of local files, or links to them, where the engine cannot read them as they are."""

from __future__ import annotations

import io
import os
import re
import shutil
import tempfile
from collections.abc import Mapping

from dyadspark.engines.engine import Engine
from dyadspark.engines.scratch import scratch_folder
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
    path = os.path.join(tempfile.mkdtemp(dir=scratch_folder()), "data")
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


def linked_folder(paths: Mapping[File, str], partitions: Mapping[File, Mapping[str, str | None]]) -> str:
    """A partitioned folder with links to just these files, which an engine reads in one step."""
    root = tempfile.mkdtemp(dir=scratch_folder())
    for index, (file, path) in enumerate(paths.items()):
        folder = os.path.join(root, *(f"{key}={value}" for key, value in partitions[file].items()))
        os.makedirs(folder, exist_ok=True)
        suffix = file.compression if path.endswith(file.compression) else ""
        os.symlink(path, os.path.join(folder, f"part-{index}{suffix}"))
    return root
