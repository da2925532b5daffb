"""Learning a delimited text file's form from its head: encoding, delimiter, header, and the lines to skip."""

from __future__ import annotations

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dyadspark.errors import InputError
from dyadspark.inputs.files.file_systems import HEAD_BYTES
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.usage import Usage

DELIMITERS = "\t;|, "
MOST_TITLE_ROWS = 50
ROWS_COMPARED = 100

Fields = Sequence[str]


@dataclass(frozen=True)
class TextForm:
    encoding: str
    delimiter: str
    names: Fields
    header: Fields | None  # as the file spells it
    titles: Sequence[Fields]  # the rows above the header or the data
    sample: Sequence[Fields]
    has_quoted_newlines: bool
    is_plain_utf8: bool  # and its lines end in a line feed
    escape: str  # what comes before a quote inside quotes: another quote or, as Spark writes it, a backslash
    has_padding: bool  # runs of spaces or tabs line the columns up

    @property
    def samples(self) -> dict[str, list[str]]:
        return {name: [row[i] for row in self.sample if i < len(row)] for i, name in enumerate(self.names)}

    def merged(self, forms: Sequence[TextForm]) -> TextForm:
        """This form, with all that the heads of the other files showed."""
        return replace(
            self,
            titles=list({tuple(row) for form in forms for row in (*form.titles, form.header or ()) if row}),
            is_plain_utf8=all(form.is_plain_utf8 for form in forms),
            escape=max(form.escape for form in forms),
            sample=[row for form in forms for row in form.sample],
            has_quoted_newlines=any(form.has_quoted_newlines for form in forms),
            has_padding=any(form.has_padding for form in forms),
        )


def detect_form(head: bytes, source: Source, usage: Usage, name: str = "") -> TextForm:
    encoding = detect_encoding(head, source.encoding)
    text = decode_head(head, encoding)
    escape = source.options.get("escape") or _detect_escape(text, name)
    candidates = []
    for delimiter in source.delimiter or DELIMITERS:
        rows = split_rows(text, delimiter, escape)
        for start in range(min(len(rows), MOST_TITLE_ROWS)):
            score = _fit_as_data(rows, start, source.columns) if source.columns else _fit_as_header(rows, start, usage)
            candidates.append((score, delimiter, rows, start))
    if not candidates:
        raise InputError("the file has no rows.")
    score, delimiter, rows, start = max(candidates, key=lambda candidate: candidate[0])
    if source.columns and not score[0]:
        raise InputError(
            f"columns gives {len(source.columns)} names, but no line has that many fields. "
            f"The first line is {text.strip().splitlines()[0][:80]!r}."
        )
    names = source.columns or _header_names(rows[start], usage)
    if len(names) == 1 and not source.delimiter:
        delimiter = "\t"
    has_header = not source.columns or [f.lower() for f in rows[start]] == [name.lower() for name in names]
    header = rows[start] if has_header else None
    sample = [row for row in rows[start + has_header :] if not is_comment(row) and row != header]
    padded = delimiter == " " and '"' not in text
    return TextForm(
        encoding=encoding,
        delimiter=delimiter,
        names=names,
        header=header,
        titles=rows[:start],
        sample=sample,
        has_quoted_newlines=any("\n" in field or "\r" in field for row in rows[start:] for field in row),
        is_plain_utf8=encoding == "utf-8" and "\ufffd" not in text and not re.search("\r[^\n]", text),
        escape=escape,
        has_padding=padded,
    )


def detect_encoding(head: bytes, given: str | None) -> str:
    """What the file marks wins. A legacy code page is never guessed: the job must name it."""
    if (marked := json.detect_encoding(head)) != "utf-8":
        return marked.removesuffix("-sig")
    try:
        return codecs.lookup(given or "utf-8").name.removesuffix("-sig")
    except LookupError:
        raise InputError(f"the encoding {given!r} is unknown; use a name such as cp1252 or latin-1.") from None


def decode_head(head: bytes, encoding: str) -> str:
    """The head's whole lines."""
    text = head.decode(encoding, errors="replace").lstrip("\ufeff").replace("\0", "\ufffd")
    return text[: max(text.rfind("\n"), text.rfind("\r")) + 1] if len(head) >= HEAD_BYTES else text


def _detect_escape(text: str, name: str) -> str:
    """A backslash before a field's closing quote, as in a Windows path, escapes nothing."""
    if re.search(r'[^\\,;|\t\r\n"]""|"""', text.replace('\\"', "")):
        return '"'
    is_from_spark = re.search(r"part-\d{5}-[0-9a-f-]{36}[-.]c\d{3}", name)
    return "\\" if is_from_spark or re.search(r'\\"[^,;|\t\r\n]', text) else '"'


def split_rows(text: str, delimiter: str, escape: str = '"') -> list[list[str]]:
    if delimiter == " " and '"' not in text:
        return [line.split() for line in re.split(r"[\r\n]+", text) if line.strip()]
    # A stray quote in a comment must not swallow the lines below it.
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in io.StringIO(text, newline=""))
    try:
        rows = [
            [field.strip(" \t") for field in row]
            for row in csv.reader(
                lines, delimiter=delimiter, skipinitialspace=True, escapechar=None if escape == '"' else escape[:1]
            )
        ]
    except csv.Error:
        return []
    return [row for row in rows if any(row)]


def _fit_as_header(rows: list[list[str]], start: int, usage: Usage) -> tuple[float, ...]:
    """Best is the row that has most of the job's columns and then the one as wide as the rows below it."""
    row = rows[start]
    named = len(usage.columns(_uncommented(row)))
    agreement = _share_of_width(rows[start + 1 :], len(row))
    return named, not is_comment(row), agreement > 0.5 and len(row) > 1, agreement, -start, len(row)


def _fit_as_data(rows: list[list[str]], start: int, columns: Fields) -> tuple[float, ...]:
    row = rows[start]
    fits = _has_width(row, len(columns)) and not is_comment(row) and (len(row) == 1 or any(row[1:]))
    return fits, round(_share_of_width(rows, len(columns)), 1), -start


def _share_of_width(rows: list[list[str]], width: int) -> float:
    compared = [row for row in rows[:ROWS_COMPARED] if not is_comment(row)]
    return sum(_has_width(row, width) for row in compared) / len(compared) if compared else 1


def _has_width(row: Fields, width: int) -> bool:
    return len(row) >= width and not any(row[width:])


def is_comment(row: Fields) -> bool:
    return re.match(r"#(\s|#|$)|%", row[0]) is not None or (row[0].startswith("#") and len(row) == 1)


def _uncommented(row: Fields) -> list[str]:
    """A header may itself be written as a comment."""
    return [row[0].lstrip("# "), *row[1:]] if row[0].startswith("#") and len(row[0]) > 1 else list(row)


def _header_names(row: Fields, usage: Usage) -> list[str]:
    names = [name.strip() for name in (row if row[0] in usage.texts.values() else _uncommented(row))]
    counts = Counter(name.lower() for name in names)
    for name in usage.columns(list({name.lower(): name for name in names}.values())):
        if counts[name.lower()] > 1:
            raise InputError(f"the header has the column {name!r} twice. Rename one of them.")
    return [name if name and counts[name.lower()] == 1 else f"{name}_c{i}" for i, name in enumerate(names)]
