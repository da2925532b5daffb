"""Inputs as they really come. Each must give the clean file's rows, or a message."""

import gzip
import json
import math

import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import data_faults
from dyadspark.inputs.fields import resolve
from dyadspark.job.load import load_job
from dyadspark.job.run import read_inputs
from tests.support import SMALL_MEANS, means, one_quick, small, to_spark, write_job

CLEAN = "a,b,x\n007,Zoë,1.5\n7,€9,-2\n"
ROWS = [("007", "Zoë", 1.5), ("7", "€9", -2)]
BODY = CLEAN.partition("\n")[2]
NAMED = {"columns": ["a", "b", "x"]}
JSON_ARRAY = {"format": "json", "options": {"multiLine": True}}
FORMS = {
    "clean": (CLEAN, {}),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), {}),
    "byte-order mark, no header": (BODY.encode("utf-8-sig"), NAMED),
    "utf-16": (CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"), {}),
    "utf-16 with no mark": (CLEAN.encode("utf-16-be"), {}),
    "code page": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
    "tabs": (CLEAN.replace(",", "\t"), {}),
    "padded with spaces": (CLEAN.replace(",", "   ").replace("\n", "\n  "), {}),
    "spaces around fields": (CLEAN.replace(",", " , "), {}),
    "semicolons and decimal commas": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ","), {}),
    "quoted decimal commas": (CLEAN.replace("1.5", '"1,5"'), {}),
    "cr": (CLEAN.replace("\n", "\r"), {}),
    "empty rows": (CLEAN.replace("\n", "\n\n,,\n"), {}),
    "comments": (CLEAN.replace("\n", '\n# a, b, "and, more, besides\n'), {}),
    "title": ("Calls of March,,\nExported 2026-03-09\n\n" + CLEAN, {}),
    "title, no header": ("# from to\nCalls\n" + BODY, NAMED),
    "header as a comment": ("# " + CLEAN, {}),
    "header in capitals": (" A , B ,X\n" + BODY, {}),
    "header despite columns": (CLEAN, NAMED),
    "trailing delimiters": (CLEAN.replace("\n", ",\n"), {}),
    "quoted newline": ('note,a,b,x\n"one\n""two"", three",007,Zoë,1.5\n,7,€9,-2\n', {}),
    "as Spark writes it": ('note,a,b,x\n"say \\"hi\\", then",007,Zoë,1.5\n"",7,€9,-2\n', {}),
    "a backslash that escapes nothing": ('note,a,b,x\n"C:\\",007,Zoë,1.5\n,7,€9,-2\n', {}),
    "json objects with commas": ('{"a": "007", "b": "Zoë", "x": 1.5},{"x": -2, "a": 7, "b": "€9"}\n', {}),
    "a json array": ('[{"a": "007", "b": "Zoë",\n"x": 1.5},\n{"x": -2, "a": 7, "b": "€9"}]', JSON_ARRAY),
    "an indented json array": (json.dumps([dict(zip("abx", row, strict=True)) for row in ROWS], indent=2), {}),
    "json lines": ('{"a": "007", "b": "Zoë", "x": 1.5}\n\n{"x": -2, "a": 7, "b": "€9"}\n', {}),
}


def read(spark, folder, content, path="input", **keys):
    if content is not None:
        (folder / path).write_bytes(content.encode() if isinstance(content, str) else content)
    dyads = read_inputs(spark, load_job(write_job(folder, dyads={"path": path, **keys})))["dyads"].frame
    with data_faults():
        rows = dyads.select(*(resolve(dyads, name, "column").column for name in "abx")).collect()
    return sorted(map(tuple, rows), key=lambda row: row[:2])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
@pytest.mark.on_spark
def test_a_text_form_gives_the_clean_rows(spark, tmp_path, form):
    content, keys = FORMS[form]
    assert read(spark, tmp_path, content, **keys) == ROWS


@pytest.mark.parametrize("form", ["title", "utf-16", "json lines"])
@pytest.mark.slow
@pytest.mark.on_spark
def test_the_same_through_a_uri(spark, tmp_path, form):
    read(spark, tmp_path, FORMS[form][0])
    assert read(spark, tmp_path, None, path=(tmp_path / "input").as_uri()) == ROWS


def test_gzip_and_a_name_that_looks_like_a_glob(spark, tmp_path):
    assert read(spark, tmp_path, gzip.compress(CLEAN.encode()), path="calls [1] 5%.csv.gz") == ROWS


LONG = "a,b,x\n" + "1,2,3\n" * 30_000  # longer than the head
LONG_NOTES, BROKEN_NOTE = "a,b,note,x\n" + "1,2,,3\n" * 30_000, '4,5,"one\ntwo",6\n'


@pytest.mark.parametrize(
    "content, keys, message",
    [
        (CLEAN.encode("cp1252"), {}, "not UTF-8. Set encoding"),
        ("a;b;x\n1;2;1,234\n", {}, "'1,234', which can be read two ways"),
        (LONG + "1,2,many\n", {}, "'many', which is not a number"),
        (LONG + '1,2,"1,5"\n', {}, "'1,5', which is not a number"),
        (LONG + "1,2,3,5\n", {}, "more than 3 fields"),
        (LONG_NOTES + BROKEN_NOTE, {}, "line break inside quotes"),
        (LONG_NOTES + BROKEN_NOTE.replace("two", "two, three"), {}, "line break inside quotes"),
        (LONG + "b,a,x\n", {}, "another order"),
        (LONG + "a,x,b\n", {}, "another order"),
        ('{"a": 1, "b": 2, "x": 3}\n' * 9000 + '{"a": 1, "b": 2}{"a": 3}\n', {}, "is not one JSON object"),
        ("a,b,x,x\n1,2,3,4\n", {}, "'x' twice"),
        ("1,2,3\n4,5,6\n", {}, "no header"),
        ("1,2\n3,4\n", NAMED, "columns gives 3 names"),
        ("", {}, "is empty"),
        (b"PK\x03\x04", {}, "spreadsheet"),
        (gzip.compress(CLEAN.encode()), {}, "End its name in .gz"),
        ('{"a": 1, "b": 2, "x": 3}\n{"a": 1,\n', {}, "line 2 is not one JSON object"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
@pytest.mark.slow
@pytest.mark.on_spark
def test_an_ambiguous_or_broken_file_is_refused(spark, tmp_path, content, keys, message):
    if "line break" in message and Engine.of(spark).name == "sail":  # which reads it whole
        assert read(spark, tmp_path, content) == [("1", "2", 3)] * 30_000 + [("4", "5", 6)]
        return
    with pytest.raises(ds.InputError, match=message):
        read(spark, tmp_path, content, **keys)


def test_a_late_line_break_inside_quotes_is_read_once_the_job_allows_it(spark, tmp_path):
    rows = read(spark, tmp_path, LONG_NOTES + BROKEN_NOTE, options={"multiLine": True})
    assert rows == [("1", "2", 3)] * 30_000 + [("4", "5", 6)]


@pytest.mark.parametrize(
    "values, keys, expected",
    [
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1.234", "1.234,5"], {}, [1234, 1234.5]),
        (["1,234", "2.5"], {}, [1234, 2.5]),
    ],
)
def test_decimal_marks(spark, tmp_path, values, keys, expected):
    content = "a;b;x\n" + "".join(f"{index};#b;{value}\n" for index, value in enumerate(values))
    assert [row[2] for row in read(spark, tmp_path, content, **keys)] == expected


def test_pythons_nan_is_null_in_json_and_stays_text_inside_a_string(spark, tmp_path):
    rows = [{"a": 'say ":NaN," \\', "b": "NaN", "x": math.nan}, {"a": "z", "b": "2", "x": 1}]
    assert read(spark, tmp_path, "\n".join(map(json.dumps, rows))) == [(rows[0]["a"], "NaN", None), ("z", "2", 1)]


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize(
    "head, tail, expected",
    one_quick(
        [
            ("", "True", {None, True}),
            ("0", "true", {False, True}),
            ("0", "2", {0.0, 2.0}),
            ("NA", "1,5", {None, 1.5}),
            ("", "007", {None, "007"}),
        ]
    ),
)
def test_where_the_head_does_not_show_a_type_the_values_decide(spark, tmp_path, head, tail, expected, is_reversed):
    lines = [f'1,2,"{head}"\n'] * 30_000 + [f'1,2,"{tail}"\n']
    values = {row[2] for row in read(spark, tmp_path, "a,b,x\n" + "".join(lines[:: -1 if is_reversed else 1]))}
    assert set(map(repr, values)) == set(map(repr, expected))


@pytest.mark.slow
def test_a_column_has_one_type_however_else_the_job_uses_it(spark, tmp_path, cli):
    dyads = small()[0].assign(spam=[True, False] * 3 + [True], v=["1.10", "1.1", "9"] * 2 + ["10"], w=[10] * 7)
    outsiders = (dyads.assign(a=dyads["a"] + 10 * k, b=dyads["b"] + 10 * k) for k in range(10))  # or all is pooled
    pd.concat(outsiders).to_csv(tmp_path / "dyads.csv", index=False)
    metrics = {"spam": {"count": "spam"}, "less": {"count": "v < w"}, "ten": {"count": "v = '1.10'"}}
    code, out, err = cli("run", write_job(tmp_path, metrics=metrics, segments=["spam", "v", "w"]), "--format", "json")
    rows = json.loads(out)["results"]
    assert [means(row) for row in rows if not row["segment"]][1:] == [(1, 0.5), (1.5, 1.5), (0.5, 0.5)], err
    assert {"spam=true", "v=1.10", "v=1.1"} <= {row["segment"] for row in rows}


def test_long_ids_stay_whole_in_json_and_an_id_may_start_with_a_hash(spark, tmp_path):
    content = '{"a": 18446744073709551615, "b": 1.0, "x": 1}\n'
    assert read(spark, tmp_path, content) == [("18446744073709551615", "1.0", 1)]
    assert read(spark, tmp_path, "a,b,x\n#1,#2,1\n") == [("#1", "#2", 1)]


def test_a_partitioned_folder_of_text_files_is_pruned_by_where(spark, tmp_path):
    for day, content in ((1, CLEAN), (2, CLEAN + "1,2,3,4,5\n")):
        (tmp_path / "calls" / f"day={day}").mkdir(parents=True)
        (tmp_path / "calls" / f"day={day}" / "part.csv").write_text(content, encoding="utf-8")
    assert read(spark, tmp_path, None, path="calls", where="day = 1 AND x < 10") == ROWS
    (tmp_path / "calls" / "day=2" / "part.csv").write_text("b,a,x\n1,2,3\n")
    assert read(spark, tmp_path, None, path="calls", where="day = 2") == [("2", "1", 3)]
    (tmp_path / "calls" / "day=2" / "part.csv").write_text("4,5,6\n")
    with pytest.raises(ds.InputError, match="differ in their header"):
        read(spark, tmp_path, None, path="calls")


@pytest.mark.parametrize("origin", ["parquet", "orc", "table", "sql"])
@pytest.mark.slow
def test_typed_sources(classic_spark, tmp_path, cli, origin):
    dyads = to_spark(small()[0])[0]
    if origin in ("parquet", "orc"):
        dyads.write.format(origin).save(str(tmp_path / "calls"))
    dyads.createOrReplaceTempView("calls")
    keys = {"table": {"path": None, "table": "calls"}, "sql": {"path": None, "sql": "SELECT * FROM calls"}}
    code, out, err = cli("run", write_job(tmp_path, dyads=keys.get(origin, {"path": "calls"})), "--format", "json")
    assert code == 0, err
    assert means(json.loads(out)["results"][0]) == SMALL_MEANS


def test_rows_that_only_resemble_a_header_or_a_comment_are_data(spark, tmp_path):
    assert read(spark, tmp_path, "a,b,x\na,b,1\nb,a,2\n") == [("a", "b", 1), ("b", "a", 2)]
    assert read(spark, tmp_path, "text,a,b,x\n# hello,1,2,3\n# a comment\n") == [("1", "2", 3)]


def test_ids_and_times_stay_text_inside_an_expression(spark, tmp_path):
    keys = {"source": "coalesce(a, b)", "time": "to_date(x, 'yyyyMMdd')"}
    content = "a,b,x\n1,2,20260301\n"
    assert read(spark, tmp_path, content, **keys) == [("1", "2", "20260301")]


@pytest.mark.parametrize("where", ["version = '1.10'", "version NOT IN ('1.1')"])
def test_a_column_compared_with_text_stays_text(spark, tmp_path, where):
    assert read(spark, tmp_path, "a,b,x,version\n1,2,3,1.1\n4,5,6,1.10\n", where=where) == [("4", "5", 6)]
