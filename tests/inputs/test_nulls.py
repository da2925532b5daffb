"""The quick test for rows with a null value, against the values themselves."""

from itertools import product

import pyarrow as pa
import pytest

import dyadspark as ds
from dyadspark.inputs.fields import resolve
from dyadspark.inputs.frames import from_arrow
from dyadspark.inputs.nulls import _sources
from tests.support import analyze, small

BY_COLUMNS = {
    "i + 1 > 2 AND NOT s LIKE 'a%'": "i s",
    "if(s = 'a', -d * 2, abs(i) / 4)": "d i",
    "CASE WHEN i > 0 THEN 1D ELSE greatest(d, 0) END": "d",
    "lower(s) IN ('a', 'b') OR d IS NULL": "s",
}
BY_VALUE = ["nullif(i, 0)", "CASE WHEN i > 0 THEN 1 END", "if(i > 0, NULL, 1)", "i IN (1, NULL)", "try_cast(s AS INT)"]


@pytest.fixture(scope="module")
def rows(spark):
    """No row is between enrolled users but for the last, which has no null."""
    values = [*product([0, 1, None], [1.5, float("nan"), None], ["a", "7", None]), (1, 1.5, "7")]
    table = pa.table(dict(zip("ids", zip(*values, strict=True), strict=True)))
    return from_arrow(spark, table.append_column("a", [[99] * 27 + [1]]).append_column("b", [[2] * 28]))


def test_only_what_cannot_make_a_null_goes_by_its_columns(rows):
    found = {text: _sources(resolve(rows, text, "")) for text in (*BY_COLUMNS, *BY_VALUE, "i / i", "s > 1", "trim(s)")}
    assert {
        text: " ".join(sorted(own)).replace("`", "") for text, own in found.items() if own is not None
    } == BY_COLUMNS


@pytest.mark.parametrize("text", [*BY_COLUMNS, *BY_VALUE])
@pytest.mark.slow
def test_the_sieve_loses_no_row_with_a_null(rows, text):
    values = [row[0] for row in rows.selectExpr(text).collect()]
    found = analyze(rows, small()[1], metrics={"x": ds.Sum(text)}, strategy=ds.Strategy(filter_first=True)).diagnostics
    assert (
        found["strategy"]["sieve_words"] and found["null_values"]["x"] == sum(v is None or v != v for v in values) > 0
    )
