"""Every listed form of expression, on awkward values of every type that it allows, on both engines."""

import json
import math
import os
import re
import subprocess
import sys
from datetime import date, datetime, timezone
from decimal import Decimal
from itertools import product

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlglot
from pyspark.sql import types as T

import dyadspark as ds
from dyadspark.engines.sail import why_not_sail
from dyadspark.inputs.arrow_types import spark_type
from dyadspark.inputs.portable import _FORMS, is_portable
from tests.conftest import ON_SAIL
from tests.support import ROOT, analyze, small

MIDNIGHT = datetime(2026, 3, 1)
COLUMNS = {
    "i": pa.array([0, 1, -7, 2**31 - 1, -(2**31), 60, None], pa.int32()),
    "l": pa.array([3, 0, 2**53 + 1, 2**63 - 1, -(2**63), None, 60]),
    "d": pa.array([0.0, -0.0, 0.1, 1.5, -1e300, math.nan, None, math.inf, 60, 1e11 + 1]),
    "f": pa.array([0.1, 1.5, None], pa.float32()),
    "m": pa.array([Decimal("0.10"), Decimal("-3.33"), None], pa.decimal128(9, 2)),
    "s": pa.array(["DK", "dk", "", " a\tb ", "İßǅ ΟΔΟΣ", "😀", "\uffff", "007", "12.0", "a%_\nb", None]),
    "b": pa.array([True, False, None]),
    "day": pa.array([date(2026, 3, 1), date(2026, 2, 28), None, date(1969, 12, 31)]),
    "at": pa.array([MIDNIGHT.replace(tzinfo=timezone.utc), datetime(2026, 2, 28, 23, 59, tzinfo=timezone.utc), None]),
    "wall": pa.array([MIDNIGHT, MIDNIGHT.replace(microsecond=1), None, datetime(2026, 2, 28, 23, 59)]),
    "call": pa.array([{"secs": 9}, {"secs": None}, None]),
    "dmy": pa.array(["01/03/2026", "12/12/1999", None]),
    "dmy_hm": pa.array(["01/03/2026 23:59", "12/12/1999 00:00", None]),
}
SCHEMA = T.StructType([T.StructField(name, spark_type(values.type)) for name, values in COLUMNS.items()])
TERMS = [*list(COLUMNS)[:10], "call.secs", "0", "60", "1.5", "-0.1", "1e11", "'DK'", "'2026-03-01'", "true", "NULL"]
UNARY = [
    *(
        "({})",
        "-{}",
        "abs({})",
        "double({})",
        "{} < DATE '2026-03-01'",
        "NOT {}",
        "{} IS NULL",
        "{} IS NOT NULL",
        "lower({})",
        "upper({})",
        "trim({})",
    ),
    *("CAST({} AS DOUBLE)", "CAST({} AS STRING)", "CAST({} AS BIGINT)", "try_cast({} AS DOUBLE)", "CAST({} AS DATE)"),
    *(
        "{} LIKE 'a%b'",
        "{} NOT LIKE '_'",
        "trim(LEADING '0' FROM {})",
        "{} IN (0, 60)",
        "{} IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 60)",
        "{} NOT IN ('DK', '')",
    ),
    *("regexp_replace({}, '[.]0$', '')", "regexp_replace({}, '[.]0$|[^0-9A-Za-z]', '')", "{} BETWEEN 0 AND 60"),
    *("{} IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 60, NULL)", "{} / nullif(d, 0)", "{} / nullif(l, 0)", "{} / 86400"),
]
BINARY = [
    *(f"{{}} {sign} {{}}" for sign in ("=", "!=", "<=>", "<", "<=", ">", ">=", "+", "-", "*", "AND", "OR")),
    *(f"{name}({{}}, {{}})" for name in ("coalesce", "nullif", "greatest", "least", "concat")),
    *("if(b, {}, {})", "CASE WHEN b THEN {} WHEN i > 0 THEN {} END"),
]
# With the columns of this table in place of theirs.
IN_THE_MANUAL = [
    "greatest(d, 0)",
    "greatest(i, 0)",
    "s = 'DK' AND day < '2026-03-01'",
    "if(i < 10, '2026-03-01', '2026-03-08')",
    "if(l > 1e11, l / 1000, l)",
    "i >= 60",
    "concat('buyer', l)",
    "concat(s, l)",
    r"concat(s, 'O\u0027Neil \u0024{x} \u0022\u005Cn\u0060')",  # as ${experiment} writes a name
    "lower(regexp_replace(s, '[.]0$|[^0-9A-Za-z]', ''))",
    "to_timestamp_ntz(dmy, 'dd/MM/yyyy')",
    "to_timestamp_ntz(dmy_hm, 'dd/MM/yyyy HH:mm')",
]
EVALUATE = """
import json, sys
from dyadspark.engines.start import Needs, on_engine
from dyadspark.inputs.fields import Resolver

def evaluate(spark):
    frame, texts, found = spark.read.parquet(sys.argv[2]), json.load(sys.stdin), {}
    for start in range(0, len(texts), 40):
        batch = texts[start : start + 40]
        resolver = Resolver(frame, batch)
        columns = [resolver.resolve(text, "it").column.alias(f"c{index}") for index, text in enumerate(batch)]
        table = frame.select("row", *columns).toArrow().sort_by("row")
        found |= {text: table[f"c{index}"].to_pylist() for index, text in enumerate(batch)}
    return found

json.dump(on_engine(sys.argv[1], Needs(input_bytes=0), evaluate), sys.stdout, default=str)
"""


def listed():
    texts = [form.format(term) for form, term in product(UNARY, TERMS)]
    # Each constant meets each column, on either side, and each column meets each.
    texts += [form.format(a, b) for form, a, b in product(BINARY, TERMS, TERMS) if {a, b} & set(COLUMNS)]
    # The longs are the largest there are, so arithmetic on them is refused. test_integers.py has that.
    texts = [text for text in texts if not (re.search(r"\bl\b", text) and re.search(r"^-|abs| [-+*] ", text))]
    return [text for text in texts + IN_THE_MANUAL if is_portable(text, SCHEMA)]


def test_each_listed_form_is_tried_and_the_manuals_are_listed():
    texts = listed()
    assert {type(node) for text in texts for node in sqlglot.parse_one(f"({text})", dialect="spark").walk()} >= set(
        _FORMS
    )
    assert set(IN_THE_MANUAL) <= set(texts)


@pytest.mark.parametrize(
    "text",
    [
        "weekday(day) < 5",
        "l / 86400.0",
        "to_timestamp(l)",
        "m * 2",
        "f = 0.1",
        "d > 0.5",
        "s > 1",
        "'it''s'",
        r"s = 'a\tb'",
        "i -- 1",
        "i /* a */",
        "i +",
        "x",
    ],
)
def test_what_differs_or_is_unknown_is_not_listed(text):
    assert not is_portable(text, SCHEMA)


@pytest.mark.slow
@pytest.mark.engine
@pytest.mark.skipif(bool(why_not_sail()), reason="needs the Sail extra")
def test_the_listed_forms_give_the_same_values_on_both_engines(tmp_path):
    rows = range(7 * 10 * 3)
    table = {name: values.take([(row + row // 21) % len(values) for row in rows]) for name, values in COLUMNS.items()}
    pq.write_table(pa.table(table | {"row": rows}), tmp_path / "table.parquet")
    texts, found = listed(), {}
    env = {name: value for name, value in os.environ.items() if not name.startswith("SPARK_")}  # set by our own Sail
    for engine in ("sail", "spark"):
        command = [sys.executable, "-c", EVALUATE, engine, tmp_path / "table.parquet"]
        done = subprocess.run(command, input=json.dumps(texts), capture_output=True, text=True, cwd=ROOT, env=env)
        assert done.returncode == 0, done.stderr[-1500:]
        # Zero's sign changes no sum, and NaN equals nothing.
        found[engine] = json.loads(re.sub(r"-0\.0\b", "0.0", done.stdout), parse_constant=str, parse_float=str)
    assert len(texts) > 500
    differing = {
        text: {pair for pair in zip(found["sail"][text], found["spark"][text], strict=True) if pair[0] != pair[1]}
        for text in texts
    }
    assert {text: pairs for text, pairs in differing.items() if pairs} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, value, fix",
    [
        ("weekday(day)", 6, "pmod(dayofweek(day) + 5, 7)"),
        ("extract(DOW FROM day)", 1, "dayofweek(day)"),
        ("date_part('dow', day)", 1, "dayofweek(day)"),
        ("year(to_timestamp(n))", 2026, "year(timestamp_seconds(n))"),
        ("timestampdiff(DAY, '2026-02-27 12:00:00', day)", 1, "datediff(day, '2026-02-28')"),
        ("if(initcap('a,b') = 'A,b', 1, 0)", 1, "if(lower('A,b') = 'a,b', 1, 0)"),
        ("length('weekday(') + datediff(day, day) + year(to_timestamp(CAST(day AS STRING)))", 2034, None),
        ("(n - n + 36) / 3600000.0", 1e-5, None),
    ],
)
def test_what_sail_gets_wrong_is_mended_or_refused(spark, text, value, fix):
    dyads, units = small()
    dyads = dyads.assign(day=date(2026, 3, 1), n=1_772_407_805)  # a Sunday

    def mean(expression):
        metrics = {"x": ds.Mean(expression)}
        return analyze(dyads, units, metrics=metrics, readouts=None).rows[0]["control_mean"]

    if ON_SAIL and fix:
        with pytest.raises(ds.InputError, match="Sail gives wrong values"):
            mean(text)
    assert mean(fix if ON_SAIL and fix else text) == pytest.approx(value)
