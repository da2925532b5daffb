"""Which days count as missing."""

from datetime import date, timedelta

import pandas as pd
import pytest

from dyadspark.inference.gaps import empty_runs, falls_to_zero, thin_days, thin_end

MONDAY = date(2026, 3, 2)
# CollegeMsg before its site opened, and when it fell from hundreds of messages a day to about ten.
REALLY_THIN = {*pd.date_range("2004-04-16", "2004-04-21").date, *pd.date_range("2004-06-16", "2004-06-26").date}
LOGS = {
    "CollegeMsg.txt": (" ", None, 2),
    "copenhagen-calls.csv": (",", 0, 0),
    "copenhagen-sms.csv": (",", 0, 0),
    "soc-sign-bitcoinotc.csv": (",", None, 3),
}


def by_day(counts):
    return {MONDAY + timedelta(days=index): count for index, count in enumerate(counts)}


def places(gaps):
    return sorted({(day - MONDAY).days for gap in gaps if gap for day in gap.days})


def holes(rows):
    return [*empty_runs(list(rows), rows), *filter(None, [thin_end(list(rows), rows)])]


@pytest.mark.parametrize(
    "counts, missing, thin",
    [
        ([900] * 4 + [0] * 3 + [900] * 7, [4, 5, 6], []),
        ([900] * 11 + [40], [11], [11]),
        ([900] * 2 + [0] * 9 + [900] * 3, [2, 3, 4, 5, 6, 7, 8, 9, 10], []),
        ([900] * 3 + [30] + [0] * 10, list(range(3, 14)), []),
        ([900] * 3 + [60] * 2 + [900] * 3, [], [3, 4]),
        (([900] * 5 + [0] * 2) * 2, [], []),
        ([900] * 5 + [30] * 2, [], []),
        (([900] * 5 + [2] * 2) * 2 + [900] * 5 + [400, 0], [], []),
        ([900] * 3 + [200] + [900] * 3, [], []),
        ([8, 0, 11, 6], [], []),
    ],
    ids=[
        "hole",
        "first hour",
        "long hole",
        "stale",
        "thin",
        "closed at weekends",
        "first weekend",
        "one busy Saturday",
        "holiday",
        "few rows",
    ],
)
def test_holes_are_told_from_lulls(counts, missing, thin):
    rows = by_day(counts)
    assert (places(holes(rows)), places(thin_days(list(rows), rows))) == (missing, thin)


@pytest.mark.parametrize(
    "own, senders, rest, expected",
    [
        ([90, 90, 0, 0, 90], 40, [90] * 5, [2, 3]),
        ([0, 0, 0, 0, 900], 40, [90] * 5, []),
        ([90, 90, 0, 0, 90], 3, [90] * 5, []),
        ([90, 90, 0, 90, 90], 40, [90, 90, 4, 90, 90], []),
    ],
    ids=["gap", "jump", "few senders", "holiday"],
)
def test_a_part_of_the_rows_is_missed_only_where_it_stops_alone(own, senders, rest, expected):
    assert places(falls_to_zero(by_day(own), by_day([senders] * 5), by_day(rest))) == expected


@pytest.mark.parametrize("name", LOGS)
def test_real_logs_seldom_set_it_off_and_a_hole_in_a_busy_one_does(shared, name):
    separator, header, column = LOGS[name]
    days = (pd.read_csv(shared / "data" / name, sep=separator, header=header).iloc[:, column] // 86_400).astype(int)
    counts = days.value_counts().reindex(range(days.min() + 1, days.max()), fill_value=0)
    rows = {date(1970, 1, 1) + timedelta(days=day): count for day, count in counts.items()}
    windows = [dict(list(rows.items())[start : start + 14]) for start in range(len(rows) - 13)]
    alarms = [days for window in windows if (days := {day for gap in holes(window) for day in gap.days})]
    busy = [list(window.values()) for window in windows if min(window.values()) >= 20]
    print(f"{name}: {len(alarms)} of {len(windows)} fortnights")
    assert sum(bool(days - REALLY_THIN) for days in alarms) <= 0.01 * len(windows)
    assert all(holes(by_day([*own[:7], 0, 0, 0, *own[10:]])) for own in busy)
