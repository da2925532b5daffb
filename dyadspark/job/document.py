"""The job file as plain data, with `${date}` filled in and `--set` applied."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import yaml

from dyadspark.errors import InputError

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 2**20, 20, 100_000


class _TextLoader(yaml.SafeLoader):
    """Leaves scalars as typed, so that `off`, `007` and `1.10` stay labels. The model then reads the numbers."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                if key.tag.endswith(":null"):
                    key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


for _tag in ("bool", "int", "float", "timestamp", "value"):
    _TextLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda loader, node: node.value)


def read_document(path: Path, run_date: date, overrides: Sequence[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB, the limit for a job file. Is it a data file?")
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"the job file {path} is not UTF-8 text. Save it as UTF-8.") from None
    document = _parse(text, run_date, str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a job file: it must have keys such as dyads, design and metrics.")
    for override in overrides:
        key, has_value, value = override.partition("=")
        if not (key and has_value) or key.count(".") > MAX_DEPTH:
            raise InputError(f"--set {override!r}: write it as key.path=value, such as analysis.alpha=0.1.")
        value = _fill_dates(value, run_date)
        # Plain text stays as it is, so that SQL needs no YAML quoting.
        is_yaml = (
            value in ("", "null", "~") or value.startswith(("[", "{")) or re.fullmatch(r"""(["'])[^"']*\1""", value)
        )
        document = _with(document, key, _parse(value, run_date, f"--set {key}") if is_yaml else value)
    return document


def _parse(text: str, run_date: date, origin: str) -> Any:
    try:
        text = _fill_dates(text, run_date)
        _check_size(text, origin)
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = ' Put * in quotes: count: "*".' if "alias" in str(error.context) else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not valid YAML: {error}") from None


def _check_size(text: str, origin: str) -> None:
    """Counts values and depth with every alias written out, before anything is built."""
    values, anchors = 0, {}
    open_sections: list[list[Any]] = [[None, 0, 0]]  # each one's anchor, the values before it, and its depth so far
    for event in yaml.parse(text, _TextLoader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_sections.append([event.anchor, values, 0])
            anchors[event.anchor] = (0, MAX_DEPTH)  # so that one that holds itself is too deep
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = open_sections.pop()
            anchors[anchor] = _, depth = values - before, inner + 1
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor, (0, 0))
            values += size
        values += 1
        open_sections[-1][2] = max(open_sections[-1][2], depth)
        if len(open_sections) + depth > MAX_DEPTH + 1 or values > MAX_VALUES:
            raise InputError(
                f"{origin} is past the limits for a job: {MAX_DEPTH} levels of nesting and {MAX_VALUES:,} values, "
                "with aliases written out. Look for a stray bracket or alias."
            )


def _fill_dates(text: str, run_date: date) -> str:
    """`${date}`, or a number of days from it as in `${date-7}`."""
    return re.sub(
        r"\$\{date *(?:([+-]) *(\d{1,4}))?\}",
        lambda match: (run_date + timedelta(days=int(match[1] + match[2]) if match[1] else 0)).isoformat(),
        text,
    )


def _with(section: Any, key: str, value: Any, parent: str = "") -> Any:
    """A copy of the section with the key set, or removed for null. A copy, as YAML anchors share sections."""
    head, _, rest = key.partition(".")
    if isinstance(section, list) and head.isdigit() and int(head) < len(section) and not rest:
        return [value if index == int(head) else item for index, item in enumerate(section)]
    section = dict(section) if isinstance(section, dict) else {}
    if key in section or parent in ("spark", "options"):  # these names have dots of their own
        head, rest = key, ""
    section[head] = _with(section.get(head), rest, value, head) if rest else value
    return {name: item for name, item in section.items() if name != head or item is not None}
