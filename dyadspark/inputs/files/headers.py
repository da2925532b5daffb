"""The columns of files, as far as they show without Spark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from dyadspark.errors import InputError, Problems, concerning, fault, suggest
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.files.file_systems import File, FileSystem, LocalFiles
from dyadspark.inputs.files.listing import FileList, group_by_trait, list_files, partition_values
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import TextForm, detect_form
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import is_uri

if TYPE_CHECKING:
    import pyarrow as pa

# So many heads are read in full, spread over the files. Of the others, the first lines will do.
FULL_HEADS, SHORT_HEAD_BYTES = 20, 2**13
_SQL_WORDS = ("true", "false", "null", "current_date", "current_timestamp")


def parquet_footer(file: File, file_system: FileSystem) -> pa.parquet.FileMetaData:
    import pyarrow as pa

    try:
        footer = file_system.parquet_footer(file)
        footer.schema.to_arrow_schema()
        return footer
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file.path} cannot be read as Parquet: {error} Write it again, or remove it.") from None


def text_forms(
    listed: FileList, file_system: FileSystem, source: Source, usage: Usage
) -> list[tuple[TextForm, list[File]]]:
    """The files by their header and encoding, each set with all that its heads show."""
    in_full, forms = set(listed.files[:: 1 + len(listed.files) // FULL_HEADS]), {}

    def trait(file: File) -> tuple[object, ...] | None:
        head = file_system.head(file) if file in in_full else file_system.head(file, SHORT_HEAD_BYTES)
        if len(head) == SHORT_HEAD_BYTES:
            head = head.rpartition(b"\n")[0] if head.count(b"\n") > 10 and 0 not in head else file_system.head(file)
        if not head.strip(b" \t\r\n\xef\xbb\xbf"):
            return None
        try:
            form = detect_form(head, source, usage, file.path)
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None
        forms[file] = form if file in in_full else replace(form, sample=form.sample[:5])
        return tuple(form.names), form.delimiter, form.encoding

    groups = group_by_trait(listed.files, trait)
    sets = [([forms[f] for f in files if f in forms], files) for key, files in groups.items() if key is not None]
    if not sets:
        raise InputError(f"{source.path} is empty.")
    merged = [(own[0].merged(own), files) for own, files in sets]
    first, first_files = max(merged, key=lambda item: len(usage.columns(item[0].names)))
    for form, files in merged:
        if form is not first and (form.delimiter != first.delimiter or not usage.columns(form.names)):
            raise InputError(
                f"{files[0].path} and {first_files[0].path} differ in their header or delimiter. Match them."
            )
    return merged


def check_local(source: Source, usage: Usage) -> None:
    """Finds a missing file or column without Spark. Spark later checks the rest."""
    assert source.path is not None
    if is_uri(source.path):
        return
    with concerning(usage.section):
        listed = list_files(source, LocalFiles())
        names = _column_names(listed, source, usage)
    if names:
        _require_columns(
            usage, [*names, *{key: None for file in listed.files for key in partition_values(listed, file)}]
        )


def _column_names(listed: FileList, source: Source, usage: Usage) -> list[str]:
    if listed.format == "csv":
        return [name for form, _ in text_forms(listed, LocalFiles(), source, usage) for name in form.names]
    if listed.format != "parquet" or source.options or not listed.files:
        return []
    names = group_by_trait(
        listed.files,
        lambda f: tuple(parquet_footer(f, LocalFiles()).schema.to_arrow_schema().names),
    )
    return [name for each in names for name in each]


def _require_columns(usage: Usage, names: Sequence[str]) -> None:
    problems, names = Problems(), list({name.lower(): name for name in names}.values())
    garbled = any("\ufffd" in name for name in names)
    hint = " The header is not UTF-8: set encoding, such as cp1252." if garbled else ""
    if all(re.fullmatch(r"[-\d.: ]+", name) for name in names[:2]):
        hint = f" If the file has no header, name its columns in {usage.section}.columns."
    for key, text in usage.texts.items():
        # A segment may be in the other table, and is left for the check that sees both.
        if (
            not key.startswith("segments.")
            and text.isidentifier()
            and text.lower() not in _SQL_WORDS
            and find_name(text, names) is None
        ):
            problems.add(fault(key, f": there is no column {text!r}. {suggest(text, names)}{hint}"))
    problems.raise_any()
