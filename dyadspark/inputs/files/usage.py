"""Which columns of each input a job uses, and how. A text file's reader needs this to type them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dyadspark.inputs.column_names import mentioned_columns, referred_columns
from dyadspark.inputs.sql_text import has_lambda, references

_ID_KEYS = (".source", ".target", ".user", ".unit", ".event_id")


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
        numbers = referred_columns(
            (each for text in texts for each in references(text) if each.meets == "number"), names
        )
        # A lambda's field cannot be swapped for its spelling, as a column that meets quoted text is.
        in_lambdas = (each for text in self.texts.values() if has_lambda(text) for each in references(text))
        spelled = referred_columns((each for each in in_lambdas if each.meets == "text"), names, in_lambda=True)
        return self.id_columns(names) | (mentioned_columns(texts, names) - numbers) | spelled
