"""Which columns of each input a job uses, and how. A text file's reader needs this to type them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from dyadspark.inputs.column_names import COMPARED_WITH_TEXT, find_name

_ID_KEYS = (".source", ".target", ".user", ".unit", ".event_id")
_NAME = r"`[^`]+`|\w+"
_CHAIN = rf"(?:{_NAME})(?:\.(?:{_NAME}))*"
_COMPARED_WITH_NUMBER = re.compile(rf"(?i)({_CHAIN})\s*(?:[<>=!]=?|<>|\sbetween\s)\s*-?[0-9]")


@dataclass(frozen=True)
class Usage:
    """Names or expressions, each under the job key that gives it."""

    section: str
    labels: Mapping[str, str]  # ids, variants, times, strata and segments
    values: Mapping[str, str]

    @property
    def texts(self) -> Mapping[str, str]:
        return {**self.labels, **self.values}

    def columns(self, names: Sequence[str]) -> set[str]:
        return mentioned_columns(self.texts.values(), names)

    def id_columns(self, names: Sequence[str]) -> set[str]:
        return mentioned_columns((text for key, text in self.labels.items() if key.endswith(_ID_KEYS)), names)

    def value_columns(self, names: Sequence[str]) -> set[str]:
        return mentioned_columns(self.values.values(), names)

    def text_columns(self, names: Sequence[str]) -> set[str]:
        """Those that hold ids, times, variants or clusters. They stay text, whatever their values look like."""
        texts = [text for key, text in self.labels.items() if key.endswith((".time", ".since", ".variant", ".cluster"))]
        # In `if(bucket < 10, '2026-03-01', '2026-03-08')`, the bucket is no time.
        numbers = mentioned_columns(
            (name for text in texts for name in _COMPARED_WITH_NUMBER.findall(_dotted(text))), names
        )
        # A lambda's field cannot be swapped for its spelling, as a column that meets quoted text is.
        in_lambdas = (
            f"-> {''.join(name)}"
            for text in self.texts.values()
            if "->" in text
            for name in COMPARED_WITH_TEXT.findall(text)
        )
        return (
            self.id_columns(names) | (mentioned_columns(texts, names) - numbers) | mentioned_columns(in_lambdas, names)
        )


def mentioned_columns(texts: Iterable[str], names: Sequence[str]) -> set[str]:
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
