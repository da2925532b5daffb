"""What is read from users' SQL, where quotes, comments and functions could mislead."""

import pytest

from dyadspark.inputs.column_names import mentioned_columns, with_spellings
from dyadspark.inputs.sql_text import depends_on_reading, dotted_name, files_in
from dyadspark.job.load import load_job
from dyadspark.job.session import needs_of
from tests.support import write_job

NAMES = ["a", "show", "size", "odd name", "call", "call.secs", "a (as written)", "call (as written)"]


@pytest.mark.parametrize(
    "text, columns",
    [
        (r"show > 1 AND 'it\'s a' = `odd name` -- size", {"show", "odd name"}),
        ("size(call) + call[0].secs /* a */", {"call", "call.secs"}),
        ("call['secs'] + A", {"call", "call.secs", "a"}),
        ("odd name", {"odd name"}),
        ("'never closed", set()),
    ],
)
def test_the_columns_that_are_mentioned(text, columns):
    assert mentioned_columns([text], NAMES) == columns


@pytest.mark.parametrize(
    "text, expected",
    [
        ("a = '1.10' OR a = 1.1", "`a (as written)` = '1.10' OR a = 1.1"),
        ("a NOT IN ('1') AND '2' <> a", "`a (as written)` NOT IN ('1') AND '2' <> `a (as written)`"),
        ("call[size(call) - 1].secs LIKE '1%'", "`call (as written)`[size(call) - 1].secs LIKE '1%'"),
        (r"show = 'a = \'1\'' OR f(show).a = '1' OR '2' = a + 1", None),
    ],
)
def test_a_number_that_meets_quoted_text_is_read_as_it_was_written(text, expected):
    assert with_spellings(text, NAMES) == (expected or text)


def test_what_depends_on_where_a_row_is_read():
    texts = ["rand (1) < 0.5", "_metadata.file_name", "input_file_name()", "kind = 'rand()'", "uuid", "my_metadata"]
    assert list(map(depends_on_reading, texts)) == [True] * 3 + [False] * 3


def test_a_tables_name_is_names_and_dots_alone():
    assert [part.value for part in dotted_name("db.`a.b`")] == ["db", "a.b"]
    assert [dotted_name(text) for text in ("a b", "a.", "a;", "a--b", "a/**/.b", "", "`a")] == [None] * 7


@pytest.mark.parametrize(
    "query, needs_hive",
    [
        ("WITH c AS (SELECT * FROM csv.`dyads.csv`) SELECT * FROM c, range(1) WHERE k != 'orc.`x`';", False),
        ("SELECT * FROM csv.`dyads.csv` JOIN crm.users USING (a)", True),
        ("SELECT * FROM csv.`dyads.csv` WHERE a IN (SELECT id FROM staff)", True),
        ("SELECT * FROM csv.`dyads.csv` JOIN IDENTIFIER('users') USING (a)", True),
    ],
)
def test_a_query_that_names_any_catalog_table_gets_hive(tmp_path, query, needs_hive):
    job = load_job(write_job(tmp_path, dyads={"path": None, "sql": query}))
    assert ("spark.sql.catalogImplementation" in needs_of(job).settings) == needs_hive
    assert [path.value for path in files_in(job.keys.dyads.sql)] == [f"file://{tmp_path}/dyads.csv"]


@pytest.mark.parametrize(
    "text, words",
    [
        ("sum(x)", "has an aggregate in it"),
        ("x - avg(x) OVER ()", "has a window function in it"),
        ("explode(array(x, x))", "has a generator in it"),
        ("try_sum(x)", "aggregate"),
    ],
)
def test_check_refuses_a_sum_that_is_not_of_one_row(spark, cli, tmp_path, text, words):
    code, _, err = cli("check", write_job(tmp_path, metrics={"x": {"sum": text}}))
    assert code == 2 and "metrics.x: " in err and words in err
