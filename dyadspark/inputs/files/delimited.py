"""Reading delimited text with Spark, in the form that its head showed."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from functools import reduce
from operator import and_, or_

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import refuse
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import TextForm
from dyadspark.inputs.files.text_types import typed_columns
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import for_spark

_HIGH_BYTES = bytes(range(128, 256))


def read_delimited(spark: SparkSession, source: Source, usage: Usage, form: TextForm) -> DataFrame:
    width = len(form.names)
    raw = _raw_fields(spark, source, form)
    fields = [F.col(f"_field{index}") for index in range(width + 1)]
    rows = raw.where(_is_data(fields, form, usage, _spans_lines(form) or "multiLine" in source.options))
    if Engine.of(spark).reorders_filters:
        # Sail would move a later filter before this one, and so read the header as data. A limit stops that.
        rows = spark.sql(f"SELECT * FROM {{rows}} LIMIT {2**63 - 1}", rows=rows)
    samples = {name: [row[i] for row in form.sample if i < len(row)] for i, name in enumerate(form.names)}
    columns = typed_columns(dict(zip(form.names, fields, strict=False)), samples, source, usage, form.delimiter)
    partitions = [name for name in raw.columns if not name.startswith("_field") and name not in form.names]
    return rows.select(*columns, *map(quoted, partitions))


def _raw_fields(spark: SparkSession, source: Source, form: TextForm) -> DataFrame:
    """Every line as text fields, with one more than the header has, to catch a line that is too long."""
    assert source.path is not None
    width, code_page = len(form.names), _code_page(form.encoding)
    # A last column that nothing reads makes Spark pad short lines, where it would call each one malformed.
    count = 1 if form.has_padding else width + 2
    options = {
        "sep": "\x01" if form.has_padding else form.delimiter,
        "escape": '"',
        "encoding": "ISO-8859-1" if code_page else form.encoding.upper().replace("-LE", "LE").replace("-BE", "BE"),
        "multiLine": str(_spans_lines(form)).lower(),
        "ignoreLeadingWhiteSpace": "true",
        "ignoreTrailingWhiteSpace": "true",
        "allowTruncatedRows": "true",  # Sail's way to pad short lines
        **source.options,
        "header": "false",
    }
    schema = T.StructType([T.StructField(f"_field{index}", T.StringType()) for index in range(count)])
    raw = spark.read.format("csv").schema(schema).options(**options).load(for_spark(source.path))
    if form.has_padding:
        parts = F.split(F.col("_field0"), r"[ \t]+")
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
        ". Put quotes around values that hold the delimiter.",
    )
    return verdict.when(overflow.isNotNull(), too_long).otherwise(True)
