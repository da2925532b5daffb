"""Listing a path once, and accounting for each file: it is read exactly once, or the job says why not."""

from __future__ import annotations

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import unquote

from dyadspark.errors import InputError, examples
from dyadspark.inputs.files.file_systems import MOST_FILES, File, FileSystem
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.paths import is_uri, without_scheme

Trait = TypeVar("Trait", bound=Hashable)

REMOTE_READERS = 16
FORMATS = ("csv", "json", "parquet", "orc", "avro", "workbook")
_ALIASES = {"tsv": "csv", "txt": "csv", "jsonl": "json", "ndjson": "json", "pq": "parquet"}
_ALIASES |= dict.fromkeys(["xlsx", "xlsm", "xlsb", "xls", "ods"], "workbook")
_NOT_DATA = re.compile(r"(?i)^readme|\.(md|html?|pdf|png|ya?ml|toml|py|sql|sh|ipynb|crc|md5|sha\d*|tmp|part|bak)$")
_SCRATCH = re.compile(r"/(_temporary|_spark_metadata|\.spark-staging[^/]*|\.hive-staging[^/]*|\.ipynb_checkpoints)/")


@dataclass(frozen=True)
class FileList:
    root: str  # partition folders are named below this
    format: str
    files: list[File] = field(default_factory=list)  # none, where Spark is given the path as it is
    skipped: dict[str, list[File]] = field(default_factory=dict)  # by reason
    is_whole_folder: bool = False  # reading the root, Spark would take just these files

    def below_root(self, file: File) -> list[str]:
        return without_scheme(file.path).removeprefix(without_scheme(self.root)).strip("/").split("/")


def list_files(source: Source, file_system: FileSystem) -> FileList:
    assert source.path is not None
    path, given = source.path, _ALIASES.get((source.format or "").lower(), (source.format or "").lower())
    if given and given not in FORMATS:
        return FileList(path, given)
    is_glob = not os.path.exists(path) and re.search(r"[*?\[{]", path) is not None
    root = (re.sub(r"/[^/]*[*?\[{].*", "", path) if is_glob else path).rstrip("/")
    if own_format := _table_format(root, is_glob, given, file_system):
        return FileList(path, own_format)
    found = list(file_system.files(path))
    if len(found) > MOST_FILES:
        raise InputError(f"{path} has over {MOST_FILES:,} files. Name fewer with a glob, or use a table.")
    listed = FileList(root, given)
    _refuse_inner_tables(found, listed, file_system)
    for file in found:
        reason = _reason_to_skip(file, listed, source.options.get("pathGlobFilter"))
        if reason is None:
            listed.files.append(file)
        elif reason:
            listed.skipped.setdefault(reason, []).append(file)
    if not listed.files:
        raise InputError(_why_nothing(path, listed))
    _refuse_twins(listed.files)
    for file in listed.skipped.get("empty", ()):
        if file.compression or _named_format(file.path) in ("parquet", "orc", "avro"):  # even no rows take some bytes
            raise InputError(f"{file.path} has no bytes, so its write failed. Write it again, or remove it.")
    is_whole = not is_glob and not listed.skipped.keys() - {"hidden"} and _has_no_links(root)
    kind = given or _common_format(listed.files, file_system)
    return FileList(
        source.options.get("basePath", root).rstrip("/"),
        kind,
        listed.files,
        listed.skipped,
        is_whole and "basePath" not in source.options,
    )


def partition_values(listed: FileList, file: File) -> dict[str, str | None]:
    """From the folders named `key=value`."""
    parts = (folder.partition("=") for folder in listed.below_root(file)[:-1] if "=" in folder[1:])
    return {
        unquote(key): None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value) for key, _, value in parts
    }


def group_by_trait(files: Sequence[File], trait: Callable[[File], Trait]) -> dict[Trait, list[File]]:
    """Every file is opened, as any one may have lost a column."""
    groups: dict[Trait, list[File]] = {}
    with ThreadPoolExecutor(REMOTE_READERS) as threads:
        for file, own in zip(files, (threads.map if is_uri(files[0].path) else map)(trait, files), strict=True):
            groups.setdefault(own, []).append(file)
    return groups


def _table_format(root: str, is_glob: bool, given: str, file_system: FileSystem) -> str | None:
    """The format of a table that is named whole. A part of one is refused."""
    folder = root
    while re.search(r"[^/:]$", folder):
        if kind := file_system.table_kind(folder):
            name = (given or "parquet") if kind == "Spark streaming" else kind.lower()
            if folder == root and not is_glob and given in ("", name):
                return name
            raise InputError(
                f"{folder} is a {kind} table, whose bare files include old and deleted rows. "
                "Give that folder as the path, with no format, and pick rows with where."
            )
        folder = folder.rpartition("/")[0]
    return None


def _refuse_inner_tables(found: Sequence[File], listed: FileList, file_system: FileSystem) -> None:
    for file in found:
        if inner := re.match(r"(.*)/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json$)", file.path):
            _table_format(inner[1], True, listed.format, file_system)
    if is_uri(listed.root):  # Spark lists no hidden folder, so a few files' own folders are looked at
        for folder in {file.path.rpartition("/")[0] for file in (*found[:1], *found[-1:])}:
            if len(without_scheme(folder)) > len(without_scheme(listed.root)):
                _table_format(folder, True, listed.format, file_system)


def _reason_to_skip(file: File, listed: FileList, wanted: str | None) -> str | None:
    """None for a file to read, and "" for one that is plainly no part of the data."""
    name, parts = os.path.basename(file.path), listed.below_root(file)
    if any(part[:1] in ("_", ".") and "=" not in part for part in (*parts[:-1], name)):
        return "hidden" if _named_format(name) and not _SCRATCH.search(file.path) and name[:2] != "._" else ""
    if wanted and not any(fnmatch.fnmatchcase(name, pattern) for pattern in _alternatives(wanted)):
        return ""
    if not file.size:
        return "empty"
    return "not_data" if parts != [""] and _NOT_DATA.search(name) else None


def _alternatives(pattern: str) -> list[str]:
    braces = re.fullmatch(r"(.*?)\{(.*?)\}(.*)", pattern)
    if not braces:
        return [pattern]
    return [each for choice in braces[2].split(",") for each in _alternatives(braces[1] + choice + braces[3])]


def _why_nothing(path: str, listed: FileList) -> str:
    if "hidden" in listed.skipped:
        return f"Spark skips names that start with _ or a dot. Rename {listed.skipped['hidden'][0].path}."
    if "empty" in listed.skipped:
        return f"{listed.skipped['empty'][0].path} is empty. Export it again."
    fault = "holds no data file" if is_uri(path) or os.path.exists(path) else "does not exist"
    return f"{path} {fault}. Paths are relative to the job file."


def _refuse_twins(files: Sequence[File]) -> None:
    paths = {file.path for file in files}
    for file in files:
        if file.compression and (plain := file.path.removesuffix(file.compression)) in paths:
            raise InputError(f"{plain} is there twice, once as {file.compression}, and would count twice. Remove one.")


def _has_no_links(root: str) -> bool:
    """A link may make one file show twice, which Spark's own listing would then read twice."""
    entries = (os.path.join(folder, name) for folder, folders, files in os.walk(root) for name in folders + files)
    return not any(map(os.path.islink, entries))


def _common_format(files: Sequence[File], file_system: FileSystem) -> str:
    named = {kind: file for file in files if (kind := _named_format(file.path))}
    if len(named) > 1:
        most = Counter(_named_format(file.path) for file in files).most_common(1)[0][0] or "parquet"
        raise InputError(
            f"the files are of several formats: {examples(file.path for file in named.values())}. "
            f"Pick one kind with options: {{pathGlobFilter: '*.{most}'}}, or move the others."
        )
    return next(iter(named), None) or _content_format(file_system.head(files[0]))


def _named_format(name: str) -> str | None:
    extension = re.sub(r"\.(gz|bz2|zst)$", "", name.lower()).rpartition(".")[2]
    extension = _ALIASES.get(extension, extension)
    return extension if extension in FORMATS else None


def _content_format(head: bytes) -> str:
    for magic, name in (
        (b"PAR1", "parquet"),
        (b"Obj\x01", "avro"),
        (b"PK\x03\x04", "workbook"),
        (b"\xd0\xcf\x11\xe0", "workbook"),
    ):
        if head.startswith(magic):
            return name
    if head.startswith(b"ORC") and not head[3:4].isalnum():
        return "orc"
    return "json" if re.match(rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{", head) else "csv"
