"""Reading a set of files that are alike, with their `key=value` folders as columns.

But for dates, the values are read as text and typed here.
Spark would merge 1.1 with 1.10, and place a time in the session's zone.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.inputs.column_names import AS_WRITTEN, find_name
from dyadspark.inputs.fields import NUMBER, quoted
from dyadspark.inputs.files.file_systems import File
from dyadspark.inputs.files.listing import FileList, partition_values
from dyadspark.inputs.files.staging import linked_folder, readable_path
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.paths import for_spark, is_uri

# Given the paths, the partition columns to add to its schema, and more options.
Load = Callable[[list[str], list[T.StructField], dict[str, str]], DataFrame]


def load_files(
    listed: FileList, files: Sequence[File], own_columns: Sequence[str], load: Load, engine: Engine, encoding: str = ""
) -> DataFrame:
    """A folder's name adds nothing where the files have a column of that name. `encoding` is to become UTF-8."""
    paths = {file: readable_path(file, engine, encoding) for file in files}
    values = {
        file: {key: value for key, value in partition_values(listed, file).items() if not find_name(key, own_columns)}
        for file in files
    }
    # As text, a date would be parsed anew for every row.
    seen = {key: {value for own in values.values() if (value := own.get(key))} for key in values[files[0]]}
    dates = {key for key in seen if _type(seen[key], True) == "date"}
    fields = [T.StructField(key, T.DateType() if key in dates else T.StringType()) for key in values[files[0]]]
    if _spark_finds_the_values(listed, files, engine) and all(file.path == path for file, path in paths.items()):
        if engine.lists_once and listed.is_whole_folder and len(files) == len(listed.files):
            return load([for_spark(listed.root, exists=True)], fields, {})
        if engine.takes_base_path or not fields:
            named = [for_spark(file.path, exists=True) for file in files]
            return load(named, fields, {"basePath": for_spark(listed.root, escape=False)} if fields else {})
    if engine.is_local and not is_uri(listed.root) and _are_plain(files, values):
        return load([for_spark(linked_folder(paths, values), exists=True)], fields, {})
    return union_all(list(_folder_by_folder(paths, values, load)))


def _are_plain(files: Sequence[File], values: dict[File, dict[str, str | None]]) -> bool:
    """Whether the files are partitioned alike, by keys and values that need no escaping in a folder's name."""
    shapes = {(file.compression, *values[file]) for file in files}
    parts = {part for own in values.values() for item in own.items() for part in item}
    return len(shapes) == 1 and bool(parts) and all(re.fullmatch(r"[A-Za-z0-9][\w.-]*", part or "") for part in parts)


def _spark_finds_the_values(listed: FileList, files: Sequence[File], engine: Engine) -> bool:
    """Whether every folder is a partition, and all files have the same keys."""
    folders = {tuple(listed.below_root(file)[:-1]) for file in files}
    shapes = {tuple(part.partition("=")[0] if "=" in part[1:] else None for part in parts) for parts in folders}
    has_escapes = any(re.search("%|=$|=__HIVE", part) for parts in folders for part in parts)
    is_uniform = len(shapes) == 1 and len({file.compression for file in files}) == 1
    return is_uniform and None not in next(iter(shapes)) and (engine.takes_base_path or not has_escapes)


def _folder_by_folder(
    paths: dict[File, str], values: dict[File, dict[str, str | None]], load: Load
) -> Iterator[DataFrame]:
    groups: dict[tuple[str, tuple[tuple[str, str | None], ...]], list[str]] = {}
    for file, path in paths.items():
        groups.setdefault((file.compression, tuple(values[file].items())), []).append(for_spark(path, exists=True))
    for (_, constants), named in groups.items():
        frame = load(named, [], {"recursiveFileLookup": "true"})
        yield frame.select("*", *(F.lit(value).cast("string").alias(key) for key, value in constants))


def partition_columns(listed: FileList) -> dict[str, set[str]]:
    columns: dict[str, set[str]] = {}
    for file in listed.files:
        for key, value in partition_values(listed, file).items():
            columns.setdefault(key, set()).update([] if value is None else [value])
    return columns


def type_partitions(frame: DataFrame, columns: dict[str, set[str]], labels: Collection[str]) -> DataFrame:
    types = {key: _type(values, key in labels) for key, values in columns.items()}
    typed = (quoted(n).cast(types[n]).alias(n) if n in types else quoted(n) for n in frame.columns)
    numbers = (name for name, kind in types.items() if kind in ("int", "bigint", "double"))
    return frame.select(*typed, *(quoted(name).cast("string").alias(AS_WRITTEN.format(name)) for name in numbers))


def _type(values: set[str], is_label: bool) -> str:
    def all_match(pattern: str) -> bool:
        return bool(values) and all(re.fullmatch(pattern, value) for value in values)

    day = r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
    if all_match(day):
        return "date"
    if all_match(day + r" \d\d:\d\d:\d\d(\.\d+)?"):
        return "timestamp_ntz"
    if all_match("(?i)true|false"):
        return "boolean"
    keeps_values_apart = all_match(NUMBER) and len(set(map(float, values))) == len(values)
    for pattern, name in ((r"-?\d{1,9}", "int"), (r"-?\d{1,18}", "bigint")):
        if all_match(pattern) and (all_match(r"0|-?[1-9]\d*") or (keeps_values_apart and not is_label)):
            return name
    return "double" if keeps_values_apart and not is_label and not all_match(r"-?\d+") else "string"
