"""Each stage on a table small enough to check by eye. Users 1 and 2 are in cell 0, and 3 and 4 in cell 1."""

import gc
import weakref

import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.engines.keep import computed_once
from dyadspark.inputs.events import Events, Value
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.attach import join_units
from dyadspark.spark.pairs.dropping import blank_dropped, mark, order_ends
from dyadspark.spark.pairs.totals import PairSums, sum_to_pairs
from dyadspark.spark.sums.stages import sum_to_cells, sum_to_nodes, to_ends
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request
from tests.conftest import ON_SAIL


@pytest.fixture
def table(spark):
    def parse(text):
        header, *rows = (line.split() for line in text.strip().splitlines())
        values = ", ".join(f"({', '.join(row)})" for row in rows)
        return spark.sql(f"SELECT * FROM VALUES {values} AS t({', '.join(header)})")

    return parse


def assert_holds(found, expected):
    same_types = [f"CAST({name} AS DOUBLE) AS {name}" for name in expected.columns]
    found, expected = found.selectExpr(*same_types), expected.selectExpr(*same_types)
    assert_df_equality(found, expected, ignore_row_order=True, ignore_nullable=True)


@pytest.fixture
def looked_up(table):
    events = table("""
        source  target  value0  undated
        1L      2L      10      false
        2L      1L      5       false
        3L      2L      7       false
        3L      3L      1       false
        4L      9L      1       false
        NULL    1L      1       false
    """)
    units = table("id cell \n 1L 0 \n 2L 0 \n 3L 1 \n 4L 1")
    rows = join_units(
        join_units(order_ends(events.selectExpr("*", "false AS other_unit")), "lo", units, True), "hi", units, True
    )
    return mark(mark(rows, Dropped.unassigned, "lo_cell < 0 OR hi_cell < 0"), Dropped.self_loop, "lo = hi")


def test_each_row_is_kept_or_has_its_reason(table, looked_up):
    expected = table("""
        source  target  dropped
        1       2       0
        2       1       0
        3       2       0
        3       3       3
        4       9       2
        NULL    1       4
    """)  # 3: a self-loop, 2: unassigned, 4: no id
    assert_holds(looked_up, expected)


def test_rows_sum_to_unordered_pairs(table, looked_up):
    events = Events(
        looked_up, looked_up, None, {}, F.lit(True), F.lit(True), F.lit(False), {"x": Value("value0")}, None
    )
    sums = PairSums(Request(Layout({"x": ds.Sum("x")}), comparators=True), events)
    pairs = sum_to_pairs(blank_dropped(looked_up, None, ["cell"], events), events, sums, False, ["cell"])
    expected = table("""
        lo  hi  lo_cell  hi_cell  S0  forward0  rows
        1   2   0        0        15  10        2
        2   3   0        1        7   0         1
    """)
    assert_holds(pairs.where("dropped = 0"), expected)


def test_pairs_sum_to_nodes(table):
    pairs = table("""
        lo  hi  lo_cell  hi_cell  dropped  S0  forward0
        1   2   0        0        0        15  10
        2   3   0        1        0        7   0
    """)
    sums = {"total": "sum(S0)", "squares": "sum(S0 * S0)", "sent": "sum(sent0)", "mixed": "count_if(cell != far_cell)"}
    expected = table("""
        node  cell  total  squares  sent  mixed
        1     0     15     225      10    0
        2     0     22     274      5     1
        3     1     7      49       7     1
    """)
    assert_holds(sum_to_nodes(to_ends(pairs, directed=[0]), [], sums), expected)


def test_nodes_sum_to_cells(table):
    nodes = table("""
        node  cell  total  squares
        1     0     15     225
        2     0     22     274
        3     1     7      49
    """)
    sums = {"nodes": "count(1)", "triads": "sum(total * total - squares)"}
    expected = table("""
        cell  nodes  triads
        0     2      210
        1     1      0
    """)  # user 2 is the middle of 1-2-3 and of 3-2-1, each worth 15 × 7
    assert_holds(sum_to_cells(nodes, [], sums), expected)


@pytest.mark.skipif(not ON_SAIL, reason="only Spark Connect's client frees checkpoints")
def test_a_checkpoint_is_freed_after_the_plans_that_read_it_and_not_among_them(spark):
    frame = computed_once(spark.range(3))
    checkpoint = weakref.ref(frame._plan._child)
    assert frame.count() == 3
    del frame
    gc.collect()
    assert checkpoint() is not None
    computed_once(spark.range(1))
    gc.collect()
    assert checkpoint() is None
