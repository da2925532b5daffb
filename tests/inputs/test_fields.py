"""Ids, labels, values and times of every type."""

import uuid
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dyadspark as ds
from dyadspark.engines.failures import data_faults
from dyadspark.inputs.fields import as_number, resolve
from dyadspark.inputs.times import Clock
from dyadspark.spec.window import settle
from tests.support import SMALL_MEANS, analyze, means, one_quick, small, to_spark

EXTREMES = [-(2**63), -(2**63) + 1, -1, 0, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1]
IDS = {
    "64 bits": (lambda i: EXTREMES[i - 1],) * 2,
    "unsigned": (lambda i: np.uint64(2**64 - i),) * 2,
    "uuid": (lambda i: uuid.UUID(int=i), lambda i: str(uuid.UUID(int=i))),
    "007 and 7": (lambda i: "0" * (i - 1) + "7",) * 2,
    "integers and text": (lambda i: EXTREMES[i - 1], lambda i: str(EXTREMES[i - 1])),
    "text and integers": (str, int),
    "small floats": (float, int),
}


@pytest.mark.parametrize("kind", one_quick(IDS))
def test_ids_of_any_type(spark, kind):
    dyads, units = small()
    in_dyads, in_units = IDS[kind]
    dyads = dyads.assign(**{end: [in_dyads(i) for i in dyads[end]] for end in "ab"})
    assert means(analyze(dyads, units.assign(id=[in_units(i) for i in units["id"]])).rows[0]) == SMALL_MEANS


@pytest.mark.slow
def test_text_007_is_not_the_integer_7(spark):
    dyads, units = small()
    found = analyze(dyads, units.assign(id=units["id"].astype(str).replace("7", "007")))
    assert (found.diagnostics["rows"]["unassigned"], found.rows[0]["treatment_mean"]) == (2, 2)


def test_a_float_id_that_may_have_lost_digits_is_refused(spark):
    dyads, units = small()
    with pytest.raises(ds.InputError, match="^source .* holds the float"):
        analyze(dyads.assign(a=dyads["a"] + 2.0**53), units)


@pytest.mark.parametrize(
    "in_data, in_design, shown",
    [
        ((False, True), (False, True), ("false", "true")),
        ((0.0, 1.5), (0, 1.5), ("0", "1.5")),
        (("OLD", "New"), ("old", "new"), ("old", "new")),
        (("False", "True"), ("off", "on"), ("off", "on")),
        (("it's", 'a "b" \\ ${x}'),) * 3,
    ],
)
@pytest.mark.slow
def test_variant_labels(spark, in_data, in_design, shown):
    dyads, units = small()
    units["arm"] = [in_data[0]] * 4 + [in_data[1]] * 4
    (row,) = analyze(dyads, units, design=ds.Design(control=in_design[0], split=dict.fromkeys(in_design, 1))).rows
    assert (row["control"], row["treatment"]) == shown
    assert means(row) == SMALL_MEANS


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.slow
@pytest.mark.on_spark
def test_odd_names_and_every_type_of_value_with_ansi_on_and_off(spark, setting, ansi):
    setting("spark.sql.ansi.enabled", ansi)
    dyads, units = small()
    x = dyads["x"]
    dyads = dyads.rename(columns={"a": "from.user", "b": "à `qui`"}).assign(
        **{
            "x - 1": x,
            "huge": 2**63 - 1,
            "money": [Decimal(str(v)) for v in x],
            "long": x > 2,
            "text": x.astype(str),
            "gaps": x.where(x != 8),
        }
    )
    metrics = {name: ds.Sum(name) for name in ("x - 1", "huge", "money", "long", "text", "gaps", "x * 2")}
    metrics |= {"present": ds.Count("gaps"), "over 2": ds.Count("x > 2")}
    result = analyze(dyads, units, source="from.user", target="à `qui`", metrics=metrics)
    assert [means(row) for row in result.rows] == [
        SMALL_MEANS,
        (1.5 * 2**63,) * 2,
        SMALL_MEANS,
        (0.5, 1.5),
        SMALL_MEANS,
        (3, 3.5),
        (6, 15),
        (1.5, 1),
        (0.5, 1.5),
    ]
    assert result.diagnostics["null_values"]["gaps"] == 1


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.parametrize(
    "value, outcome",
    [
        ("CAST('NaN' AS DOUBLE)", None),
        ("'NaN'", None),
        ("' 1e3 '", 1000),
        ("CAST('-Infinity' AS DOUBLE)", "-[Ii]nf"),
        ("'twelve'", "'twelve'"),
        ("'1d'", "'1d'"),
        ("'1e999'", "[Ii]nf"),
    ],
)
def test_nan_adds_nothing_and_infinity_or_a_word_is_refused(spark, setting, ansi, value, outcome):
    setting("spark.sql.ansi.enabled", ansi)
    frame = spark.range(1).selectExpr(f"if(id = 0, {value}, NULL) AS x")
    numbers = frame.select(as_number(resolve(frame, "x", "metrics.m")))
    if isinstance(outcome, str):
        with pytest.raises(ds.InputError, match=f"metrics.m .*{outcome}"), data_faults():
            numbers.collect()
    else:
        assert numbers.collect()[0][0] == outcome


def test_every_faulty_column_is_named_at_once(classic_spark):
    metrics = {"typo": ds.Sum("xx + 1"), "total": ds.Sum("sum(x)"), "many": ds.Sum("explode(array(x, x))")}
    with pytest.raises(ds.InputError) as raised:
        analyze(*small(), variant="arn", metrics=metrics)
    assert len(raised.value.problems) == 4
    assert "there is no column 'arn'. Did you mean 'arm'?" in str(raised.value)


# Just before, at the start, just before the end and at the end of a Paris day on which the clocks change.
INSTANTS = pd.Series(
    pd.to_datetime(
        ["2026-03-28 22:59:59", "2026-03-28 23:00:00", "2026-03-29 21:59:59", "2026-03-29 22:00:00"], utc=True
    )
)
LOCAL = INSTANTS.dt.tz_convert("Europe/Paris")
SECONDS = INSTANTS.map(pd.Timestamp.timestamp).astype(int)
TIMES = {
    "instants": INSTANTS,
    "wall clock": LOCAL.dt.tz_localize(None),
    "dates": LOCAL.dt.date,
    "epoch": SECONDS,
    "float epoch": SECONDS + 0.5,
    "text epoch": SECONDS.astype(str),
    "text dates": LOCAL.dt.strftime("%Y/%m/%d"),
    "text": LOCAL.dt.strftime("%Y-%m-%d %H:%M:%S"),
    "text with Z": INSTANTS.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "text with offset": LOCAL.map(pd.Timestamp.isoformat),
    "minutes with Z": INSTANTS.dt.strftime("%Y-%m-%dT%H:%MZ"),
    "minutes with offset": LOCAL.dt.strftime("%Y-%m-%d %H:%M %z"),
    "ms": SECONDS * 1000,
    "compact dates": LOCAL.dt.strftime("%Y%m%d").astype(int),
    "compact text": LOCAL.dt.strftime("%Y%m%d"),
    "month names": LOCAL.dt.strftime("%d %b %Y"),
    "dots": LOCAL.dt.strftime("%d.%m.%Y %H:%M"),
}


def inside(values, window, unit="s"):
    (frame,) = to_spark(pd.DataFrame({"t": values}))
    with data_faults():
        span = settle(window, unit)
        column = Clock.of_windows([span], unit).is_within(resolve(frame, "t", "dyads.time"), span)
        return [row[0] for row in frame.select(column).collect()]


@pytest.mark.parametrize("kind", TIMES)
def test_the_window_is_half_open_in_its_own_zone(spark, kind):
    window = ds.Window(date(2026, 3, 29), "2026-03-30", "Europe/Paris")
    assert inside(TIMES[kind], window, "ms" if kind == "ms" else "s") == [False, True, True, False]


@pytest.mark.parametrize(
    "values, start, message",
    [
        (["01/02/2026"], "2026-01-01", "'01/02/2026', which is not an ISO time"),
        (["2026-02-30"], "2026-01-01", "2026-02-30"),
        ([date(2026, 1, 1)], "2026-01-01 08:00", "midnight"),
        (["2026-01-01"], "2026-01-01 08:00", "midnight"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(spark, values, start, message):
    with pytest.raises(ds.InputError, match=message):
        inside(values, ds.Window(start))


@pytest.mark.slow
def test_rows_with_no_time_are_counted_and_an_empty_window_is_explained(spark):
    dyads, units = small()
    dyads["t"] = [5.0] * 6 + [np.nan]
    found = analyze(dyads, units, time="t", window=ds.Window(0, 10)).diagnostics
    assert (found["rows"]["null_time"], found["rows"]["mixed"]) == (1, 0)
    with pytest.raises(ds.InputError, match="no row of the dyads is left in the window.*'5.0'.*time_unit"):
        analyze(dyads, units, time="t", window=ds.Window("2026-01-01"))
    with pytest.raises(ds.InputError, match="no row of the dyads has a time.*column t"):
        analyze(dyads.assign(t=np.nan), units, time="t", window=ds.Window(0, 10))


@pytest.mark.parametrize("times", [{"t": 46082.5, "seen": "2026-03-01"}, {"t": "2026-03-02", "seen": 46082}])
@pytest.mark.slow
def test_a_spreadsheets_serial_dates_are_named(spark, times):
    dyads, units = small()
    options = {"time": "t", "exposure": "seen", "window": ds.Window("2026-03-01")}
    with pytest.raises(ds.InputError, match="46082.* serial dates"):
        analyze(dyads.assign(t=times["t"]), units.assign(seen=times["seen"]), **options)


@pytest.mark.parametrize("start, end", [(20260329, "20260330"), ("29.03.2026", "30 Mar 2026")])
def test_other_ways_to_write_a_windows_dates(start, end):
    assert settle(ds.Window(start, end), "s") == settle(ds.Window(date(2026, 3, 29), date(2026, 3, 30)), "s")


def test_epoch_numbers_that_only_resemble_dates_stay_numbers():
    assert settle(ds.Window(0, 20260330), "s").end == 20260330 * 10**6


@pytest.mark.parametrize("end, as_text", one_quick([("2026-03-30", False), (None, False), ("2026-03-30", True)]))
@pytest.mark.slow
def test_rows_in_another_epoch_unit_are_counted_and_warned_of(spark, end, as_text):
    dyads, units = small()
    second = int(SECONDS[2])
    strays = pd.DataFrame({"a": 1, "b": 2, "x": 100, "t": [second * 10**3, second * 10**9, (second - 10**6) * 10**3]})
    dyads = pd.concat([dyads.assign(t=second), strays]).astype({"t": str if as_text else int})
    result = analyze(dyads, units, time="t", window=ds.Window("2026-03-29", end))
    assert means(result.rows[0]) == SMALL_MEANS
    assert (result.diagnostics["other_time_unit_rows"], sum(result.diagnostics["rows"].values())) == (2, 7)
    assert "time_unit" in [warning["code"] for warning in result.diagnostics["warnings"]]


@pytest.mark.parametrize("library", one_quick(["polars", "arrow", "pandas"]))
def test_other_libraries_frames_an_index_and_durations(spark, library):
    dyads, units = small()
    dyads = dyads.assign(x=pd.to_timedelta(dyads["x"], unit="s"), b=[[end] for end in dyads["b"]])
    units = units.astype({"arm": "category"})
    if library == "pandas":
        frames = dyads.assign(unused=[object()] * 7), units.set_index("id")
    else:
        frames = map({"polars": pl.from_pandas, "arrow": pa.table}[library], (dyads, units))
    assert means(analyze(*frames).rows[0]) == SMALL_MEANS


@pytest.mark.parametrize(
    "expression, remedy",
    [("x / (a - a)", "nullif"), ("CAST(concat('w', a) AS INT)", "try_cast")],
)
def test_an_engines_error_comes_with_a_remedy(spark, expression, remedy):
    with pytest.raises(ds.InputError, match=remedy):
        analyze(*small(), metrics={"x": ds.Sum(expression)})


@pytest.mark.parametrize(
    "expression",
    ["x / nullif(a - a, 0)", "try_cast(concat('w', a) AS INT)", "get(array(x), 1)", "try_element_at(array(x), 2)"],
)
def test_the_engine_in_use_takes_each_remedy(spark, expression):
    (frame,) = to_spark(small()[0])
    assert {row[0] for row in frame.select(resolve(frame, expression, "x").column).collect()} == {None}


def test_a_frame_that_is_sent_in_pieces_arrives_whole(spark, monkeypatch):
    monkeypatch.setattr("dyadspark.inputs.frames.BYTES_PER_REQUEST", 60)
    assert means(analyze(*small()).rows[0]) == SMALL_MEANS
