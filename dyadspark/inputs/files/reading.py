"""What every reader of files is given."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import SparkSession

from dyadspark.engines.engine import Engine
from dyadspark.inputs.files.file_systems import FileSystem
from dyadspark.inputs.files.listing import FileList
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.usage import Usage


@dataclass(frozen=True)
class Reading:
    spark: SparkSession
    engine: Engine
    file_system: FileSystem
    listed: FileList
    source: Source
    usage: Usage

    @property
    def options(self) -> dict[str, str]:
        """The user's, less those that the listing has served."""
        served = ("basepath", "recursivefilelookup", "mergeschema")
        return {key: value for key, value in self.source.options.items() if key.lower() not in served}

    def is_set(self, option: str) -> bool:
        return any(
            key.lower() == option.lower() and value.lower() == "true" for key, value in self.source.options.items()
        )
