"""Which columns of each input a job uses, and how. A text file's reader needs this to type them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from dyadspark.inputs.column_names import find_name

_ID_KEYS = (".source", ".target", ".unit", ".event_id")
_NAME = r"`[^`]+`|\w+"
_CHAIN = rf"(?:{_NAME})(?:\.(?:{_NAME}))*"
_COMPARED_WITH_TEXT = re.compile(rf"""(?i)({_CHAIN})\s*(?:==?|!=|<>|<=>|\s(?:not\s+)?(?:in\s*\(|[ir]?like))\s*['"]""")


@dataclass(frozen=True)
class Usage:
    """Names or expressions, each under the job key that gives it."""

    section: str
    labels: Mapping[str, str]  # ids, variants, times: these must stay text
    values: Mapping[str, str]

    @property
    def texts(self) -> Mapping[str, str]:
        return {**self.labels, **self.values}

    def columns(self, names: Sequence[str]) -> set[str]:
        return _mentioned(self.texts.values(), names)

    def id_columns(self, names: Sequence[str]) -> set[str]:
        return _mentioned((text for key, text in self.labels.items() if key.endswith(_ID_KEYS)), names)

    def label_columns(self, names: Sequence[str]) -> set[str]:
        """A segment or stratum such as `duration > 60` computes with its columns, so those are not labels."""
        named = {name for text in self.labels.values() if (name := find_name(text, names))}
        spelled = (text for key, text in self.labels.items() if key.endswith((".time", ".variant", ".cluster")))
        # Compared with quoted text, version 1.10 must not equal 1.1.
        quoted = (name for text in self.texts.values() for name in _COMPARED_WITH_TEXT.findall(_dotted(text)))
        return named | self.id_columns(names) | _mentioned([*spelled, *quoted], names)


def _mentioned(texts: Iterable[str], names: Sequence[str]) -> set[str]:
    """The columns that are named outright, or in an expression."""
    words = []
    for text in texts:
        if find_name(text, names):
            words.append(text)
            continue
        for chain in re.findall(rf"""'[^']*'|"[^"]*"|({_CHAIN})""", _dotted(text)):
            parts = [part.strip("`") for part in re.findall(_NAME, chain)]
            words += [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
            # Inside a lambda, as in `x -> x.secs`, a field goes by its own name.
            words += [name for name in names if "->" in text and parts and name.endswith(f".{parts[-1]}")]
    return {name for word in words if word and (name := find_name(word, names))}


def _dotted(text: str) -> str:
    """`call['secs']` and `calls[0].secs` as the dotted paths of those fields."""
    return re.sub(r"""\[\s*(?:\d+|['"](\w+)['"])\s*\]""", lambda index: f".{index[1]}" if index[1] else "", text)
