"""Which days count as missing."""

from datetime import date, timedelta

import pandas as pd
import pytest

from dyadspark.inference.days import is_missing

MONDAY = date(2026, 3, 2)
# CollegeMsg before its site opened, and when it fell from hundreds of messages a day to about ten.
REALLY_THIN = {*pd.date_range("2004-04-16", "2004-04-21").date, *pd.date_range("2004-06-16", "2004-06-26").date}
LOGS = {
    "CollegeMsg.txt": (" ", None, 2),
    "copenhagen-calls.csv": (",", 0, 0),
    "copenhagen-sms.csv": (",", 0, 0),
    "soc-sign-bitcoinotc.csv": (",", None, 3),
}


def missing(counts):
    rows = {MONDAY + timedelta(days=index): count for index, count in enumerate(counts)}
    return [index for index, day in enumerate(rows) if is_missing(day, rows)]


@pytest.mark.parametrize(
    "counts, expected",
    [
        ([900] * 4 + [0] * 3 + [900] * 7, [4, 5, 6]),
        ([900] * 12 + [40], [12]),
        ([900] * 2 + [0] * 9 + [900] * 3, [2, 3, 4, 5, 6, 7, 8, 9, 10]),
        ([900] * 3 + [90] * 2 + [900] * 3, [3, 4]),
        (([900] * 5 + [0] * 2) * 2, []),
        ([900] * 5 + [30] * 2, []),
        ([900] * 3 + [200] + [900] * 3, []),
        ([8, 0, 11, 6], []),
    ],
    ids=["hole", "first hour", "long hole", "thin", "closed at weekends", "first weekend", "holiday", "few rows"],
)
def test_holes_are_told_from_lulls(counts, expected):
    assert missing(counts) == expected


@pytest.mark.parametrize("name", LOGS)
def test_real_logs_seldom_set_it_off_and_a_hole_in_a_busy_one_does(shared, name):
    separator, header, column = LOGS[name]
    days = (pd.read_csv(shared / "data" / name, sep=separator, header=header).iloc[:, column] // 86_400).astype(int)
    counts = days.value_counts().reindex(range(days.min() + 1, days.max()), fill_value=0)
    rows = {date(1970, 1, 1) + timedelta(days=day): count for day, count in counts.items()}
    windows = [dict(list(rows.items())[start : start + 14]) for start in range(len(rows) - 13)]
    alarms = [days for window in windows if (days := {day for day in window if is_missing(day, window)})]
    busy = [list(window.values()) for window in windows if min(window.values()) >= 20]
    print(f"{name}: {len(alarms)} of {len(windows)} fortnights")
    assert sum(bool(days - REALLY_THIN) for days in alarms) <= 0.01 * len(windows)
    assert all(missing([*own[:7], 0, 0, 0, *own[10:]]) for own in busy)
