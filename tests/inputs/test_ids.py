"""Ids that match only in part: matched where that is certain, and otherwise warned of."""

import json
import string
import uuid

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.inputs.id_mismatch import LOOSE_SQL, id_warnings, loose, loose_forms
from tests.support import SMALL_MEANS, analyze, means, one_quick, small, to_spark

CERTAIN = {
    "1294.0 and padding": (lambda i: f"{i}.0" if i % 2 else f" {i} ", str),
    "1294.0 in the assignments": (int, lambda i: f"{i}.0"),
    "text as bytes": (lambda i: f"user{i}".encode(), lambda i: f"user{i}"),
    "digits as bytes": (int, lambda i: str(i).encode()),
    "a UUID's bytes": (lambda i: uuid.UUID(int=i).bytes, lambda i: str(uuid.UUID(int=i))),
    "bytes and hex": (lambda i: bytes([64 + i]), lambda i: f"{64 + i:x}"),
}


def renamed(in_dyads, in_units):
    dyads, units = small()
    dyads = dyads.assign(**{end: [in_dyads(i) for i in dyads[end]] for end in "ab"})
    return dyads, units.assign(id=[in_units(i) for i in units["id"]])


@pytest.mark.parametrize("kind", one_quick(CERTAIN))
def test_what_is_certain_is_matched(spark, kind):
    assert means(analyze(*renamed(*CERTAIN[kind])).rows[0]) == SMALL_MEANS


def test_the_padding_of_char_is_no_part_of_an_id(classic_spark):
    dyads, units = to_spark(*renamed("u{}".format, "u{}".format))
    classic_spark.sql("CREATE TABLE padded (id CHAR(6), arm CHAR(5)) USING parquet")
    units.write.insertInto("padded")
    assert means(analyze(dyads, classic_spark.table("padded")).rows[0]) == SMALL_MEANS


def warnings_for(sampled, enrolled):
    forms = loose_forms(sampled)
    return list(id_warnings(sampled, [unit for unit in enrolled if loose(unit) in forms], "dyads"))


@pytest.mark.parametrize(
    "seen, enrolled, remedy",
    [
        ("ANN", "ann", "lower(column)"),
        ("John@x.org", "john@x.org", "lower(column)"),
        ("ann ", "ann", "trim(column)"),
        ("12.0", "12", "[.]0$"),
        ("7", "007", "LEADING"),
        (uuid.UUID(int=10).hex, str(uuid.UUID(int=10)), "[^0-9A-Za-z]"),
        ("bo;ann", "ann", 'target_separator: ";"'),
        ('["bo","ann"]', "ann", "from_json"),
    ],
)
def test_a_near_miss_names_its_remedy_and_shows_its_id_only_in_the_log(seen, enrolled, remedy, caplog):
    (warning,) = warnings_for({seen, "stranger"}, [enrolled, "other"])
    assert warning["code"] == "id_mismatch" and remedy in warning["message"]
    assert repr(seen) in " ".join(caplog.messages) and seen not in warning["message"]


@pytest.mark.parametrize("share", [0.01, 0.1, 1])
@pytest.mark.parametrize("kind", ["base 62", "numbers", "signed", "with bars", "hex"])
@pytest.mark.slow
def test_clean_ids_are_never_warned_of(kind, share):
    digits, rng = string.digits + string.ascii_letters, np.random.default_rng(0)
    name = {
        "base 62": lambda i: "".join(digits[i // 62**place % 62] for place in (2, 1, 0)),
        "numbers": str,
        "signed": lambda i: str(i - 100_000),
        "with bars": lambda i: f"auth|{i}" if i % 2 else str(i + 1),
        "hex": "{:08x}".format,
    }[kind]
    enrolled = [name(i) for i in np.flatnonzero(rng.random(200_000) < share).tolist()]
    found = warnings_for({name(i) for i in rng.integers(0, 200_000, 30_000).tolist()}, enrolled)
    assert [warning for warning in found if warning["code"] == "id_mismatch"] == []


def test_loose_forms_are_the_same_in_sql(spark):
    ids = ["Ann ", "007", "12.0", "-5", "0", str(uuid.UUID(int=2**100)).upper(), "É"]
    (frame,) = to_spark(pd.DataFrame({"id": ids}))
    assert dict(frame.selectExpr("id", LOOSE_SQL).collect()) == {unit: loose(unit) for unit in ids}


@pytest.mark.slow
def test_a_mismatch_shows_late_in_a_table_where_99_percent_are_rightly_unassigned(spark):
    rng = np.random.default_rng(0)
    dyads = pd.DataFrame(rng.integers(0, 20_000, (40_000, 2)), columns=["a", "b"]).map("user{}".format).assign(x=1)
    dyads.loc[38_000:, "a"] = dyads["a"].str.upper()
    units = pd.DataFrame({"id": [*map("user{}".format, range(1999)), "undefined"], "arm": ["old", "new"] * 1000})
    result = analyze(dyads, units, design=ds.Design(control="old", split={"old": 1, "new": 1}, traffic=0.1))
    assert [warning["code"] for warning in result.diagnostics["warnings"]][:2] == ["id_mismatch", "placeholder_id"]
    assert "USER" not in json.dumps(result.diagnostics) + result.to_html()


@pytest.mark.parametrize("lookup, as_text", one_quick([("broadcast", True), ("broadcast", False), ("shuffle", False)]))
def test_lists_of_recipients_and_events_sent_twice(spark, lookup, as_text):
    rows = [(1, [2], 1.5, 1), (2, [1], 2.5, 1), (3, [1, 9], 2.0, 2), (5, [6, 6, 1], 4.0, 3), (7, [5], 4.0, None)]
    rows += [(7, [5], 4.0, None), (8, [7], 3.0, 4), (8, [7], 3.0, 4), (4, [], 1.0, 5)]
    dyads = pd.DataFrame(rows, columns=["a", "b", "x", "event"])
    if as_text:
        dyads["b"] = [" | ".join(map(str, ends)) + "|" for ends in dyads["b"]]
    strategy = ds.Strategy(lookup=lookup, filter_first=lookup == "broadcast")
    result = analyze(dyads, small()[1], event_id="event", target_separator="|", strategy=strategy)
    assert means(result.rows[0]) == SMALL_MEANS
    counts = {"old": 3, "new": 4, "mixed": 1, "unassigned": 1, "null_id": 1, "duplicate": 2}
    assert {name: count for name, count in result.diagnostics["rows"].items() if count} == counts
    assert result.diagnostics["extra_recipient_rows"] == 3
