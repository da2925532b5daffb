"""Reading delimited text with Spark, in the form that its head showed."""

from __future__ import annotations

import codecs
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.job.model import Source
from dyadspark.job.text_form import TextForm
from dyadspark.job.text_types import typed_columns
from dyadspark.job.usage import Usage
from dyadspark.places import for_spark
from dyadspark.spark.columns import quoted
from dyadspark.spark.failures import refuse
from dyadspark.spark.session import is_sail

_HIGH_BYTES = bytes(range(128, 256))


def read_delimited(spark: SparkSession, source: Source, usage: Usage, form: TextForm) -> DataFrame:
    width = len(form.names)
    raw = _raw_fields(spark, source, form)
    fields = [F.col(f"_field{index}") for index in range(width + 1)]
    used = usage.columns(form.names)
    filled = [field for field, name in zip(fields, form.names, strict=False) if name in used]
    rows = raw.where(_is_data(fields, filled, form, usage.section))
    if is_sail(spark):
        # Sail would move a later filter before this one, and so read the header as data. A limit stops that.
        rows = rows.limit(2**31 - 1)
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
        "multiLine": str(form.has_quoted_newlines or form.encoding.startswith(("utf-16", "utf-32"))).lower(),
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


def _code_page(encoding: str) -> str | None:
    """What a one-byte encoding's upper half means. Spark 4 reads few of them, but all can pass as Latin-1."""
    if encoding.startswith("utf"):
        return None
    decoder = codecs.getincrementaldecoder(encoding)
    characters = [decoder("replace").decode(bytes([byte])) for byte in _HIGH_BYTES]
    return "".join(characters) if all(characters) else None


def _is_data(fields: list[Column], used: list[Column], form: TextForm, section: str) -> Column:
    """False for headers, titles, comments and empty rows, and a refusal for a row that cannot be trusted."""
    first, overflow, width = fields[0], fields[-1], len(form.names)
    leading = fields[: min(width, 2)]
    skipped = reduce(and_, (field.isNull() for field in (first, *used)))
    for row in {tuple(row[:2]) for row in (*form.titles, form.header or ()) if row}:
        same = (F.coalesce(field, F.lit("")) == value for field, value in zip(leading, (*row, ""), strict=False))
        skipped |= reduce(and_, same)
    # An id may start with # too, but then the rest of its row is there.
    is_comment = first.rlike(r"^#(\s|#|$)") | (first.startswith("#") & leading[-1].isNull())
    line = F.concat_ws(form.delimiter, *leading)
    verdict = F.when(is_comment, False)
    if form.header and width > 1:
        names = [name for name in form.header if name]
        is_header = reduce(and_, (field.isin(names) for field in leading))
        moved = reduce(and_, (
            field.eqNullSafe(F.lit(name)) | F.lit(not name)
            for field, name in zip(fields, form.header, strict=False) if any(field is f for f in (*leading, *used))
        ))  # fmt: skip
        reordered = refuse(f"a file of the {section} has its columns in another order:", line, ". Match the headers.")
        verdict = verdict.when(is_header & ~moved & (first != leading[1]), reordered)
    too_long = refuse(
        f"a line of the {section} has more than {width} fields. It starts with",
        line,
        ". Put quotes around values that hold the delimiter.",
    )
    return verdict.when(skipped, False).when(overflow.isNotNull(), too_long).otherwise(True)
