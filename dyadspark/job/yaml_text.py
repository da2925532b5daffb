"""YAML as plain data with text for its scalars, within limits that hold for all of a job's files together."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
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


@dataclass
class YamlReader:
    """Counts what it has read so far."""

    size: int = 0
    values: int = 0

    def read(self, path: Path) -> str:
        try:
            with open(path, "rb") as file:
                raw = file.read(MAX_BYTES + 1)
            self.size += len(raw)
            if self.size > MAX_BYTES:
                raise InputError(
                    f"with {path} the job is over {MAX_BYTES >> 20} MiB, the limit for a job file and all that it "
                    "extends. Is it a data file?"
                )
            return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        except OSError as error:
            raise InputError(f"cannot read the job file {path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"the job file {path} is not UTF-8 text. Save it as UTF-8.") from None

    def parse(self, text: str, origin: str) -> Any:
        try:
            self._check_size(text, origin)
            return yaml.load(text, _TextLoader)
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            hint = ' Put * in quotes: count: "*".' if "alias" in str(error.context) else ""
            raise InputError(f"{origin}{line}: not valid YAML: {error.problem}.{hint}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{origin}: not valid YAML: {error}") from None

    def parse_some(self, text: str, origin: str, keys: Collection[str]) -> Any:
        """Those top-level keys. Where the whole is not valid, each is read by itself, so that a failure can be told."""
        try:
            found = self.parse(text, origin)
        except InputError:
            found = {}
            for section in re.split(r"(?m)^(?=\w)", text):
                with suppress(InputError):
                    found |= self.parse(section, origin) if re.match(rf"({'|'.join(keys)}) *:\s", section) else {}
            if not found:
                raise
        return {key: value for key, value in found.items() if key in keys} if isinstance(found, dict) else found

    def _check_size(self, text: str, origin: str) -> None:
        """Counts values and depth with every alias written out, before anything is built."""
        values, anchors = self.values, {}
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
        self.values = values
