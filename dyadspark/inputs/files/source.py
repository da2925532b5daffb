"""The keys that say where an input is, and how to read it."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, WithJsonSchema, model_validator

from dyadspark.spec.options import Scalar, Section

# A job's files are merged before this is read, which leaves only the text of `{replace: text}`.
_ON_PURPOSE = {"type": "object", "properties": {"replace": {"type": "string"}}, "required": ["replace"]}
Replaceable = Annotated[str, WithJsonSchema({"anyOf": [{"type": "string"}, _ON_PURPOSE]})]


class Source(Section):
    path: str | None = Field(None, description="A file, folder, glob or URI; relative to the job file.")
    table: str | None = Field(None, description="A catalog table.")
    sql: Replaceable | None = Field(None, description="A Spark SQL query.")
    format: str | None = Field(None, description="parquet, orc, json, csv, or any that the session reads.")
    options: dict[str, Scalar] = Field({}, description="Passed to Spark's reader.")
    where: Replaceable | None = Field(None, description="A Spark SQL condition on the rows.")
    columns: list[str] | None = Field(None, description="The names, for a text file with no header.")
    delimiter: str | None = Field(None, min_length=1, max_length=1, description="Detected unless given.")
    encoding: str | None = Field(None, description="For text in neither UTF-8 nor UTF-16, such as cp1252.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark. Detected unless given.")
    types: dict[str, Literal["text", "number", "boolean"]] = Field({}, description="Overrides a text column's type.")

    @model_validator(mode="after")
    def _has_one_origin(self) -> Source:
        if not (self.format and self.options and not (self.path or self.table or self.sql)):
            self.require_one("path", "table", "sql")
        return self
