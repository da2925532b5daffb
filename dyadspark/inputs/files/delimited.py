"""Reading delimited text with Spark, in the form that its head showed."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from functools import partial, reduce
from operator import and_, or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.batches import Batch
from dyadspark.inputs.files.file_systems import File
from dyadspark.inputs.files.headers import text_forms
from dyadspark.inputs.files.partitions import load_files
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.text_form import TextForm
from dyadspark.inputs.files.usage import Usage

_HIGH_BYTES = bytes(range(128, 256))


def delimited_batches(reading: Reading) -> list[Batch]:
    return [
        Batch(files, partial(_read, reading, form), form.names, form.samples, form.delimiter)
        for form, files in text_forms(reading.listed, reading.file_system, reading.source, reading.usage)
    ]


def _read(reading: Reading, form: TextForm, files: Sequence[File]) -> DataFrame:
    raw = _raw_fields(reading, form, files)
    fields = [F.col(f"_field{index}") for index in range(len(form.names) + 1)]
    is_data = _is_data(fields, form, reading.usage, _spans_lines(form) or "multiLine" in reading.options)
    rows, columns = raw.where(is_data), dict(zip(form.names, fields, strict=False))
    if reading.engine.reorders_filters and (used := sorted(reading.usage.columns(form.names))):
        # No filter moves past an explode. One that did would read the header as data, and clean each field anew.
        parts = (columns[name].alias(f"part{index}") for index, name in enumerate(used))
        rows = rows.select("*", F.explode(F.array(F.struct(*parts))).alias("_fields"))
        columns |= {name: F.col(f"_fields.part{index}") for index, name in enumerate(used)}
    partitions = [quoted(name) for name in raw.columns if not name.startswith("_field")]
    return rows.select(*(column.alias(name) for name, column in columns.items()), *partitions)


def _raw_fields(reading: Reading, form: TextForm, files: Sequence[File]) -> DataFrame:
    """Every line as text fields, with one more than the header has, to catch a line that is too long."""
    recodes = not reading.engine.reads_any_text and not form.is_plain_utf8
    width, encoding = len(form.names), "utf-8" if recodes else form.encoding
    code_page = _code_page(encoding)
    # A last column that nothing reads makes Spark pad short lines, where it would call each one malformed.
    count = 1 if form.has_padding else width + 2
    options = {
        "sep": "\x01" if form.has_padding else form.delimiter,
        "escape": form.escape,
        "encoding": "ISO-8859-1" if code_page else encoding.upper().replace("-LE", "LE").replace("-BE", "BE"),
        "multiLine": str(_spans_lines(form)).lower(),
        "ignoreLeadingWhiteSpace": "true",
        "ignoreTrailingWhiteSpace": "true",
        "allowTruncatedRows": "true",  # Sail's way to pad short lines
        **reading.options,
        "header": "false",
    }
    schema = [T.StructField(f"_field{index}", T.StringType()) for index in range(count)]

    def load(paths: list[str], partitions: list[T.StructField], more: dict[str, str]) -> DataFrame:
        reader = reading.spark.read.format("csv").schema(T.StructType(schema + partitions))
        return reader.options(**options | more).load(paths)

    raw = load_files(reading.listed, files, form.names, load, reading.engine, form.encoding if recodes else "")
    if form.has_padding:
        parts = F.split(F.trim("_field0"), r"[ \t]+")
        raw = raw.withColumns({f"_field{index}": F.get(parts, index) for index in range(width + 1)})
    fields = {f"_field{index}": F.trim(f"_field{index}") for index in range(width + 1)}
    if code_page:
        latin = _HIGH_BYTES.decode("latin-1")
        fields = {name: F.translate(field, latin, code_page) for name, field in fields.items()}
    fields["_field0"] = F.replace(fields["_field0"], F.lit("\ufeff"), F.lit(""))
    return raw.withColumns(fields)


def _spans_lines(form: TextForm) -> bool:
    """Whether to read each file as one stream. That keeps quoted line breaks, but one task must do it all."""
    return form.has_quoted_newlines or form.encoding.startswith(("utf-16", "utf-32"))


def _code_page(encoding: str) -> str | None:
    """What a one-byte encoding's upper half means. Spark 4 reads few of them, but all can pass as Latin-1."""
    if encoding.startswith("utf"):
        return None
    decoder = codecs.getincrementaldecoder(encoding)
    characters = [decoder("replace").decode(bytes([byte])) for byte in _HIGH_BYTES]
    return "".join(characters) if all(characters) else None


def _is_data(fields: list[Column], form: TextForm, usage: Usage, trusts_quotes: bool) -> Column:
    """False for headers, titles, comments and empty rows, and a refusal for a row that cannot be trusted."""
    first, overflow, width = fields[0], fields[-1], len(form.names)
    used, ids = usage.columns(form.names), usage.id_columns(form.names)
    # Looking at every field would make Spark parse those that the job has no use for.
    compared = {index: fields[index] for index, name in enumerate(form.names) if name in used or index == 0}

    def equals(row: Sequence[str]) -> Column:
        padded = [*row, *[""] * width]
        return reduce(and_, (F.coalesce(field, F.lit("")) == padded[index] for index, field in compared.items()))

    known_rows = {tuple(row) for row in (*form.titles, form.header or (), ())}
    # An id or free text may start with # too, but then the rest of its row is there.
    lacks_id = [field.isNull() for index, field in compared.items() if form.names[index] in ids]
    is_comment = first.startswith("#") & reduce(or_, lacks_id, overflow.isNotNull())
    if form.names[0] in ids:
        is_comment |= first.rlike(r"^#(\s|#|$)")
    verdict = F.when(reduce(or_, map(equals, known_rows), is_comment), False)
    line = F.concat_ws(form.delimiter, *compared.values())
    if form.header and len(compared) > 1:
        is_header = reduce(and_, (field.isin(*form.header) for field in compared.values()))
        moved = f"a file of the {usage.section} has its columns in another order:"
        verdict = verdict.when(is_header, refuse(moved, line, ". Match the headers."))
    if not trusts_quotes:
        # The rest of a value that was cut at a line break shows by its closing quote, in a line that is too short.
        closes = reduce(or_, (field.endswith('"') for field in compared.values()))
        cut = f"the {usage.section} seem to have a line break inside quotes, before"
        advice = ". Set options: {multiLine: true}, or false if each line is a whole row."
        verdict = verdict.when(closes & fields[width - 1].isNull(), refuse(cut, line, advice))
    too_long = refuse(
        f"a line of the {usage.section} has more than {width} fields, among them",
        line,
        ". Put quotes around values that hold the delimiter. "
        'If a quote inside them is written \\", set options: {escape: \\}.',
    )
    return verdict.when(overflow.isNotNull(), too_long).otherwise(True)
