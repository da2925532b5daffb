"""Input paths: where they point, what format they hold, and what a look at a local one shows."""

from __future__ import annotations

import bz2
import glob
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from dyadspark.errors import InputError, Problems, suggest
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import HEAD_BYTES, TextForm, detect_form
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import is_uri

FILES_COMPARED = 20
_FORMATS = {"tsv": "csv", "txt": "csv", "jsonl": "json", "ndjson": "json", "pq": "parquet"}
_SQL_WORDS = ("true", "false", "null", "current_date", "current_timestamp")


def locate(path: str, base: Path) -> str:
    """A path with no scheme is local, whatever Spark's default file system is."""
    return path if is_uri(path) else os.path.abspath(base / os.path.expanduser(path))


def local_files(path: str) -> Iterator[Path]:
    """The data files, without the hidden ones that Spark skips."""
    for match in [path] if os.path.exists(path) else sorted(glob.glob(path)):
        if not os.path.isdir(match):
            yield Path(match)
        for folder, subfolders, names in os.walk(match):
            subfolders[:] = sorted(name for name in subfolders if "=" in name or not _is_hidden(name))
            yield from (Path(folder, name) for name in sorted(names) if not _is_hidden(name))


def named_format(source: Source, file_name: str) -> str | None:
    """The format that the job or the file's extension gives."""
    if source.format:
        return _FORMATS.get(source.format.lower(), source.format.lower())
    extension = re.sub(r"\.(gz|bz2)$", "", file_name.lower()).rpartition(".")[2]
    extension = _FORMATS.get(extension, extension)
    return extension if extension in ("csv", "json", "parquet", "orc", "avro") else None


def content_format(head: bytes) -> str:
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
    for magic, name in ((b"PAR1", "parquet"), (b"Obj\x01", "avro")):
        if head.startswith(magic):
            return name
    if head.startswith(b"ORC") and not head[3:4].isalnum():
        return "orc"
    return "json" if head.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"{") else "csv"


def local_format(source: Source) -> str:
    assert source.path is not None
    if not source.format and os.path.isdir(os.path.join(source.path, "_delta_log")):
        return "delta"  # its Parquet files, read bare, would bring deleted rows back
    first = next(local_files(source.path))
    return named_format(source, first.name) or content_format(read_head(first))


def read_head(path: Path) -> bytes:
    opener = {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix, open)
    try:
        with opener(path, "rb") as file:  # type: ignore[operator]
            head = file.read(HEAD_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}.") from None
    if head.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed with gzip. End its name in .gz, as Spark goes by that.")
    return head


def local_form(source: Source, usage: Usage) -> TextForm:
    """The form of the first file, which the next few must share."""
    assert source.path is not None
    heads = ((path, read_head(path)) for path in local_files(source.path))
    filled = islice(((path, head) for path, head in heads if head.strip()), FILES_COMPARED)
    forms = {path: detect_form(head, source, usage) for path, head in filled}
    if not forms:
        raise InputError(f"{source.path} is empty.")
    first_path, first = max(forms.items(), key=lambda item: bool(item[1].sample))
    for path, form in forms.items():
        if (form.names, form.delimiter, form.encoding) != (first.names, first.delimiter, first.encoding):
            raise InputError(f"{path} and {first_path} differ in their header, delimiter or encoding. Match them.")
    return first.merged(list(forms.values()))


def check_local(source: Source, usage: Usage) -> None:
    """Finds a missing file or column without Spark. Spark later checks the rest."""
    assert source.path is not None
    if is_uri(source.path):
        return
    first = next(local_files(source.path), None)
    if first is None:
        fault = "holds no data file" if os.path.exists(source.path) else "does not exist"
        raise InputError(f"{usage.section}.path: {source.path} {fault}. Paths are relative to the job file.")
    if _is_hidden(first.name):
        raise InputError(f"{usage.section}.path: Spark skips names that start with _ or a dot. Rename {first}.")
    try:
        names = _column_names(source, usage, first)
    except InputError as error:
        raise InputError(f"{usage.section}: {error}") from None
    if names is not None:
        partitions = [part.partition("=")[0] for part in first.parent.parts if "=" in part]
        _require_columns(usage, [*names, *partitions])


def _column_names(source: Source, usage: Usage, first: Path) -> Sequence[str] | None:
    kind = local_format(source)
    if kind == "csv":
        return local_form(source, usage).names
    if kind != "parquet" or source.options:
        return None
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return pq.read_schema(first).names
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{first} cannot be read as Parquet: {error}") from None


def _require_columns(usage: Usage, names: Sequence[str]) -> None:
    problems = Problems()
    garbled = any("\ufffd" in name for name in names)
    hint = " The header is not UTF-8: set encoding, such as cp1252." if garbled else ""
    if all(re.fullmatch(r"[-\d.: ]+", name) for name in names[:2]):
        hint = f" If the file has no header, name its columns in {usage.section}.columns."
    for key, text in usage.texts.items():
        if text.isidentifier() and text.lower() not in _SQL_WORDS and find_name(text, names) is None:
            problems.add(f"{key}: there is no column {text!r}. {suggest(text, names)}{hint}")
    problems.raise_any()


def _is_hidden(name: str) -> bool:
    return name.startswith(("_", "."))
