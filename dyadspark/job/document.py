"""A job as plain data: its file merged with those that it extends, then `--set`, then its name filled in."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from dyadspark.errors import InputError, key_of
from dyadspark.job.inheritance import surprises, unwrap_replacements
from dyadspark.job.placeholders import fill_before_parsing, fill_environment, fill_experiment, fill_inherited
from dyadspark.job.yaml_text import MAX_DEPTH, YamlReader
from dyadspark.spec.metrics import KINDS

Key = tuple[str, ...]
# By the start of a key: choices of which a section has one. To give one drops those that were inherited.
_INPUT: list[Key] = [("path",), ("table",), ("sql",)]
_ENDS: list[Key] = [("user",), ("source", "target", "self_loops", "target_separator")]
_CHOICES: dict[str, list[list[Key]]] = {
    "dyads": [_INPUT, _ENDS],
    "tables": [_INPUT, _ENDS],
    "assignments": [_INPUT],
    "output": [_INPUT],
    "design": [[("split",), ("probability",)]],
    "metrics": [[(kind, each.sql_key or kind) for kind, each in KINDS.items()], [("goal",), ("guardrail",)]],
}
_WHOLE = ("split", "cap")  # half of one file's and half of another's would be neither


@dataclass
class Document:
    path: Path
    keys: dict[str, Any] = field(default_factory=dict)
    extended: list[Path] = field(default_factory=list)
    _origins: dict[str, Path] = field(default_factory=dict)  # by dotted key, the last file that gave it
    _surprises: dict[str, str] = field(default_factory=dict)  # by dotted key

    @property
    def ambiguities(self) -> list[str]:
        """What the merge left unclear, about metrics and inputs that the job still has."""
        sections = {key.rpartition(".")[0] for key, _ in _flattened(self.keys)}
        return [each for key, each in self._surprises.items() if key.rpartition(".")[0] in sections]

    def resolved(self) -> list[tuple[str, Any, Path]]:
        """Each key of a metric, and each filter, with its value and the file that gave it."""
        return [
            (key, value, self._origins.get(key, self.path))
            for key, value in _flattened(self.keys)
            if key.startswith("metrics.") or key.endswith((".where", ".sql"))
        ]

    @property
    def experiment(self) -> str:
        return name if (name := self.keys.get("experiment")) and isinstance(name, str) else self.path.stem

    def folder_of(self, key: str) -> Path:
        """What a relative path under this key is relative to."""
        return self._origins.get(key, self.path).parent

    @contextmanager
    def naming_files(self) -> Iterator[None]:
        """Where a job has several files, a fault that is about a key names the file that gave it."""
        try:
            yield
        except InputError as error:
            if not self.extended:
                raise
            raise type(error)(*map(self._with_file, error.problems)) from None

    def _with_file(self, problem: str) -> str:
        if not (key := key_of(problem)):
            return problem
        nearest = max((given for given in self._origins if f"{key}.".startswith(f"{given}.")), key=len, default="")
        return f"{self._origins.get(nearest, self.path)}: {problem}"

    def _add_file(
        self, path: Path, run_date: date, reader: YamlReader, only: Collection[str], children: Sequence[Path] = ()
    ) -> None:
        chain = " extends ".join(map(str, (*children, path)))
        if path.resolve() in [child.resolve() for child in children]:
            raise InputError(f"these files extend each other in a circle: {chain}. Remove one of the links.")
        if len(children) >= MAX_DEPTH:
            raise InputError(f"over {MAX_DEPTH} files extend each other in a row: {chain}. Join some of them.")
        if children and not path.is_file():
            raise InputError(f"{children[-1]} extends {path}, which is not a file. The path is relative to the first.")
        text = fill_before_parsing(reader.read(path), run_date)
        own = reader.parse_some(text, str(path), [*only, "extends"]) if only else reader.parse(text, str(path))
        if not isinstance(own, dict):
            raise InputError(f"{path} is not a job file: it must have keys such as dyads, design and metrics.")
        parents = own.pop("extends", None) or []
        for parent in parents if isinstance(parents, list) else [parents]:
            if not isinstance(parent, str):
                raise InputError(f"{path}: extends must be a file's path, or a list of them.")
            self.extended.append(file := path.parent / os.path.expanduser(parent))
            self._add_file(file, run_date, reader, only, [*children, path])
        with self._noting_surprises(path, own):
            self.keys = self._merged(self.keys, own, path, ())

    @contextmanager
    def _noting_surprises(self, file: Path, own: dict[str, Any]) -> Iterator[None]:
        """Around a change to the keys. A doubt is settled by writing out a metric's key, by null, or by `replace`."""
        before, origins = self.keys, {key: origin for key, origin in self._origins.items() if origin != file}
        settled = {
            key.removesuffix(".replace")
            for key, value in _flattened(own)
            if key.startswith("metrics.") or key.endswith(".replace") or value is None
        }
        yield
        unwrap_replacements(self.keys)
        present = {key for key, _ in _flattened(self.keys)}
        self._surprises = {
            key: each
            for key, each in self._surprises.items()
            if key not in settled and (key in present or not key.startswith("metrics."))
        } | dict(surprises(before, self.keys, settled.__contains__, origins.get))

    def _merged(self, base: Any, own: Any, file: Path, key: Key) -> Any:
        """Mappings merge, `own` wins, and its null removes what was inherited."""
        self._origins[".".join(key)] = file
        if not isinstance(own, dict):
            return fill_inherited(own, base, ".".join(key), file) if isinstance(own, str) else own
        merged = dict(base) if isinstance(base, dict) and not (key[1:] and key[-1] in _WHOLE) else {}
        is_section = len(key) == (2 if key[:1] in (("tables",), ("metrics",)) else 1)
        for choices in _CHOICES.get(key[0], ()) if is_section else ():
            if given := [choice for choice in choices if any(own.get(name) is not None for name in choice)]:
                dropped = {name for choice in choices if choice not in given for name in choice}
                merged = {name: item for name, item in merged.items() if name not in dropped}
        for name, item in own.items():
            if item is None and name in merged:
                del merged[name]
            else:
                merged[name] = self._merged(merged.get(name), item, file, (*key, str(name)))
        return merged

    def _set(self, override: str, run_date: date, reader: YamlReader) -> None:
        key, has_value, value = override.partition("=")
        if not (key and has_value) or key.count(".") > MAX_DEPTH:
            raise InputError(f"--set {override!r}: write it as key.path=value, such as analysis.alpha=0.1.")
        if key == "extends":
            raise InputError("--set cannot change extends. Write it in the job file.")
        value = fill_before_parsing(value, run_date)
        # Plain text stays as it is, so that SQL needs no YAML quoting.
        is_yaml = (
            value in ("", "null", "~") or value.startswith(("[", "{")) or re.fullmatch(r"""(["'])[^"']*\1""", value)
        )
        value = fill_inherited(value, dict(_flattened(self.keys)).get(key), key, "--set")
        parsed = reader.parse(value, f"--set {key}") if is_yaml else value
        with self._noting_surprises(self.path, {key: parsed}):
            self.keys = _with(self.keys, key, parsed)
        self._origins |= {name: self.path for name in (key, *self._origins) if f"{name}.".startswith(f"{key}.")}


def read_document(path: Path, run_date: date, overrides: Sequence[str], only: Collection[str] = ()) -> Document:
    """With `only`, a fault in any other key does not matter."""
    document, reader = Document(path), YamlReader()
    document._add_file(path, run_date, reader, only)
    del document._origins[""]
    for override in overrides:
        document._set(override, run_date, reader)
    with document.naming_files():
        keys = {key: value for key, value in document.keys.items() if key in only or not only}
        document.keys = fill_environment(fill_experiment(keys, document.experiment))
    return document


def _flattened(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, item in section.items():
        if isinstance(item, dict) and not (prefix.count(".") > 1 and name in _WHOLE):
            yield from _flattened(item, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", item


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
