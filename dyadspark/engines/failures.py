"""Faults that only show while Spark reads the data, turned into messages."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyspark
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column
from pyspark.sql import functions as F

from dyadspark.errors import DyadsparkError, EngineRefusal, InputError
from dyadspark.redact import only_in_terminal, without_secrets

_OPEN, _CLOSE, _VALUE = "<<dyadspark:", ":dyadspark>>", ":dyadspark-value:"
# What each engine says when the data or an expression is at fault and not the cluster, and the remedy.
_REMEDIES = {
    r"(cast to|store in a) Decimal128": "Write a constant that meets doubles as one: 5e-1 for 0.5. Or run it on Spark.",
    r"\[(DIVIDE|REMAINDER)_BY_ZERO|Divi(de|sion) by zero": "Write the division as a / nullif(b, 0).",
    r"\[\w*OVERFLOW|\[NUMERIC_VALUE_OUT_OF_RANGE|[Oo]verflow(?!Error)": "Cast the expression's inputs to DOUBLE.",
    r"\[CAST_INVALID_INPUT|Cannot cast |Cast error": "Use try_cast in the expression, or filter those rows with where.",
    r"\[CANNOT_PARSE_|\[INCONSISTENT_BEHAVIOR|\[INVALID_DATETIME|DateTimeException|Error parsing (timestamp|date)": (
        "Mend the time's pattern, or use try_to_timestamp."
    ),
    r"\[INVALID_ARRAY_INDEX|\[INVALID_INDEX_OF_ZERO": "Use get(array, index) or try_element_at.",
    r"\[INVALID_PARAMETER_VALUE|PatternSyntaxException|regex parse error|\[USER_RAISED": "Mend the expression.",
    r"\[FAILED_READ_FILE\.FILE_NOT_EXIST|FileNotFoundException: File \S+ does not": (
        "An input changed during the run. Run it again, on a snapshot."
    ),
    r"PARQUET_COLUMN_DATA_TYPE_MISMATCH|Parquet column cannot be converted|Fail to merge schema|\[CANNOT_MERGE": (
        "The files differ in a column's type. Write them alike, or join them with casts in sql."
    ),
    r"\[PARQUET_TYPE_ILLEGAL": "Give the files as a path, which reads this type, or write the column as text.",
    r"Csv error|CSV (parse )?error|TextParsingException": (
        "A line has too many fields or a stray quote. Mend it, or set delimiter."
    ),
    r"\[MALFORMED_|Json error|CANNOT_READ_FILE_FOOTER|Parquet error|ParquetDecodingException|not a Parquet file"
    r"|EOFException: Unexpected end of input|ZipException|[Zz]std\w*Exception"
    r"|invalid gzip|unexpected end of file|incomplete frame": (
        "A file is damaged or cut short. Write it again, or remove it."
    ),
    r"StackOverflowError|FAILED_TO_PARSE_TOO_COMPLEX": "An expression is nested too deeply. Simplify it.",
}
# The same for what a platform lacks or refuses. `{spark}` is Spark's version, as in 4.1.
_PLATFORM_FAULTS = {
    r"S3AFileSystem not found|No FileSystem for scheme .?s3": (
        "Write the path with s3a://, and add --packages org.apache.hadoop:hadoop-aws:{hadoop}."
    ),
    r"No FileSystem for scheme|FileSystem not found": "Add that file system's connector with --packages.",
    r"data source: delta|io\.delta\.sql\.\w+|DeltaCatalog|DELTA_CONFIGURE": (
        "Add Delta's package for Spark {spark}, such as --packages io.delta:delta-spark_{spark}_2.13:VERSION, with "
        "its extension and its catalog."
    ),
    r"data source: iceberg|plugin class for catalog[^\n]*iceberg": (
        "Add --packages org.apache.iceberg:iceberg-spark-runtime-{spark}_2.13:VERSION."
    ),
    r"No suitable driver|ClassNotFoundException: [\w.]+Driver": (
        "Add its driver, such as --packages org.postgresql:postgresql:VERSION, and name that as options.driver."
    ),
    r"AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|Status Code: 403|NoAuthWithAWS|authentication failed"
    r"|AccessControlException": "The credentials were refused. Check them, and their rights there.",
    r"Connection( to \S+)? refused|UnknownHostException|ConnectException|[Cc]onnect timed out": (
        "It could not be reached. Check its address, and that it is up."
    ),
}
# What Spark does not know comes as a bare Java error.
ENGINE_ERRORS = (PySparkException, Py4JJavaError)


def diagnose(error: Exception, otherwise: str = "") -> str:
    """The cause and the fix, where a jar is missing, or a store refuses or cannot be reached."""
    text = str(error)
    for sign, remedy in _PLATFORM_FAULTS.items():
        if re.search(sign, text):
            jars = Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent, "jars")
            hadoop = next((jar.stem.rpartition("-")[2] for jar in jars.glob("hadoop-client-api-*.jar")), "VERSION")
            return f"{first_line(error)} {remedy.format(spark=pyspark.__version__[:3], hadoop=hadoop)}"
    return f"{first_line(error)} {otherwise}" if otherwise else ""


def refuse(before: str, value: Column, after: str, most: int = 80) -> Column:
    """Stops the job with a message around the value, in the rows where it is evaluated."""
    shown = F.substring(F.coalesce(value.cast("string"), F.lit("null")), 1, most)
    return F.raise_error(F.concat(F.lit(f"{_OPEN}{before} {_VALUE}'"), shown, F.lit(f"'{_VALUE}{after}{_CLOSE}")))


def refusal_as_sql(message: str) -> str:
    """For a message of our own, with no quote in it."""
    return f"raise_error('{_OPEN}{message}{_CLOSE}')"


def first_line(error: Exception) -> str:
    """Spark's message without the query plan or stack that follows it."""
    lines = without_secrets(str(error)).strip().splitlines() or [type(error).__name__]
    if lines[0].startswith("An error occurred while calling") and len(lines) > 1:  # Py4J's preamble
        lines = [re.sub(r"^: ([\w.$]+(Exception|Error): )?", "", lines[1])]
    return re.split(r" ?SQLSTATE|; line \d", lines[0])[0][:400]


def _context_loggers() -> list[logging.Logger]:
    try:
        from pyspark.logger import PySparkLogger
    except ImportError:  # Spark 3.5
        return []
    return [PySparkLogger.getLogger(f"{api}QueryContextLogger") for api in ("DataFrame", "SQL")]


@contextmanager
def data_faults() -> Iterator[None]:
    # PySpark logs each analysis error as a page of JSON, even one that is caught and explained.
    loggers = _context_loggers()
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        yield
    except DyadsparkError:
        raise
    except Exception as error:
        text = without_secrets(str(error))
        if refused := re.search(f"{_OPEN}(.*?){_CLOSE}", text, re.DOTALL):
            for value in re.findall(f"(?s){_VALUE}(.*){_VALUE}", refused[1]):
                only_in_terminal(value)
            raise InputError(refused[1].replace(_VALUE, "")) from None
        if re.search("Resources exhausted|Failed to allocate", text):
            raise DyadsparkError(
                "Sail ran out of the memory that it may use. Run the job on Spark, which spills every step to disk, "
                "or raise SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE (in bytes)."
            ) from None
        if re.search("CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND|Checkpoint block rdd", text):
            raise DyadsparkError(
                "an executor was lost, and with it a round of the matching. Run it again, with spark.checkpoint.dir "
                "set to a folder that all executors can write, such as hdfs:///tmp/checkpoints."
            ) from None
        if "No space left on device" in text:
            raise DyadsparkError(
                "the disk is full of what the engine has spilled. Free some, name a larger one with TMPDIR for Sail "
                "or spark.local.dir for Spark, or run the job on a cluster."
            ) from None
        if isinstance(error, ENGINE_ERRORS) and (found := diagnose(error)):
            raise DyadsparkError(f"Spark could not use an input or the output. {found}") from None
        for sign, remedy in _REMEDIES.items():
            if fault := re.search(f"({sign})[^\n]*", text):
                file = re.search(r"while reading file (\S+?)\.?\s", text) or re.search(r"(\S+) is not a Parquet", text)
                cause = fault[0].split("SQLSTATE")[0][:400].strip() + (f" (in {file[1]})" if file else "")
                raise EngineRefusal(
                    f"the engine could not read or evaluate the data: {only_in_terminal(cause)} {remedy}"
                ) from None
        raise
    finally:
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled
