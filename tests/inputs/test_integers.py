"""Users' integer arithmetic, against Python's own."""

import json

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.engines.failures import data_faults
from dyadspark.inputs.fields import resolve
from tests.conftest import ON_SAIL
from tests.support import SMALL_MEANS, means, small, write_job

INT, LONG, BYTE = 2**31 - 1, 2**62 + 1, 100


@pytest.fixture(params=["true"] if ON_SAIL else ["true", "false"], ids="ANSI {}".format)
def row(spark, setting, request):
    if not ON_SAIL:
        setting("spark.sql.ansi.enabled", request.param)
    columns = [f"CAST(id + {INT} AS INT) AS i", f"id + {LONG} AS l", f"CAST(id + {BYTE} AS TINYINT) AS b"]
    others = ["date_add(DATE '2026-03-01', CAST(id AS INT)) AS day", "id + 1.5D AS f", "array(i) AS list"]
    return spark.range(1).selectExpr("id", *columns).selectExpr("*", *others)


def value(row, text):
    with data_faults():
        return row.select(resolve(row, text, "metrics.m").column).collect()[0][0]


def test_it_is_exact_where_the_result_fits_64_bits(row):
    expected = {
        "i * 8": INT * 8,
        "8*i+1": INT * 8 + 1,
        "b * b * b": BYTE**3,
        "-(i + i) * 2 - (b * (i))": -4 * INT - BYTE * INT,
        "i * 8 / 2": INT * 4,
        "i * 8 + f": INT * 8 + 1.5,
        "i * i * 2": INT * INT * 2,
        "abs(-i - 1)": INT + 1,
        "i * 8 > 0": True,
        "greatest(i * 2, 0) * 3": INT * 6,
        "CASE WHEN b > 0 THEN i ELSE 0 END * 4 -- bits": INT * 4,
        "coalesce(CAST(i AS INT), 0) + i": 2 * INT,
        "86400 * 1000 * 30": 2_592_000_000,
        "l - (l - 7)": 7,
        "list[0] * 2": 2 * INT,
        "CAST(f AS INT) * i": INT,
        "if(b < 0, 0, f) * 3": 4.5,
        "CAST(date_add(day, b - 90) AS STRING)": "2026-03-11",
        "hash(i - 1) = hash(2147483646)": True,
    }
    assert {text: value(row, text) for text in expected} == expected


@pytest.mark.parametrize(
    "text", ["l * 2", "l + l", "i * i * i", "(l * 4) / 2", "transform(list, x -> x * 8)[0]", "CAST(l AS INT)"]
)
def test_what_still_overflows_is_refused(row, text):
    with pytest.raises(ds.InputError, match="(?i)overflow|cast"):
        value(row, text)


@pytest.mark.parametrize("factor", [2, 8])
def test_a_query_is_exact_or_refused(row, tmp_path, cli, factor):
    dyads = small()[0]
    dyads.assign(x=pd.array(dyads["x"] * 10**8, "int32")).to_parquet(tmp_path / "dyads.parquet")
    query = f"SELECT a, b, x * {factor} AS x, current_date - 1 AS day FROM parquet.`dyads.parquet` WHERE a + 1 > 0;"
    code, out, err = cli("run", write_job(tmp_path, dyads={"path": None, "sql": query}), "--format=json")
    if factor == 8:
        assert code == 2 and "overflow" in err.lower()
    else:
        assert means(json.loads(out)["results"][0]) == tuple(2e8 * mean for mean in SMALL_MEANS)


def test_a_decimal_constant_in_a_union_leaves_doubles_as_they_are(spark, tmp_path, cli):
    dyads = small()[0].eval("x = x * 1e17")
    dyads.to_parquet(tmp_path / "dyads.parquet")
    query = (
        "SELECT a, b, -0.0 AS x, '0.0' FROM parquet.`dyads.parquet` UNION ALL SELECT *, '' FROM parquet.`dyads.parquet`"
    )
    code, out, err = cli("run", write_job(tmp_path, dyads={"path": None, "sql": query}), "--format=json")
    assert code == 0, err
    assert means(json.loads(out)["results"][0]) == tuple(1e17 * mean for mean in SMALL_MEANS)
