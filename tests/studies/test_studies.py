import numpy as np
import pandas as pd
import pytest

from dyadspark.studies.catalog import STUDIES
from dyadspark.studies.population import Population, pseudo_inverse_estimate, threshold_estimate
from dyadspark.studies.read_graph import read_graph, read_log
from dyadspark.studies.simulate import Settings
from tests.support import random_experiment


@pytest.mark.slow
def test_every_study_writes_a_table_and_a_figure(tmp_path, cli):
    random_experiment()[0].to_csv(tmp_path / "log.csv", index=False)
    flags = [
        "--repeats",
        3,
        "--graph",
        tmp_path / "log.csv",
        "--log",
        tmp_path / "log.csv",
        "--columns",
        "a,b,t",
    ]
    code, _, err = cli("study", "all", "--output", tmp_path, *flags)
    assert code == 0, err
    for name in STUDIES:
        assert len(pd.read_csv(tmp_path / f"{name}.csv")) >= 3
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_sampled_pairs_and_units_estimate_the_effect_and_a_matching_does_not():
    table = STUDIES["subsampling"](Settings(repeats=60)).table
    matched = table["readout"] == "matching"
    assert (table["relative_bias"].abs() < 4 * table["bias_mc_error"])[~matched].all()
    assert (table["relative_bias"][matched] < -0.8).all()  # a matching has at most 500 of the 5,000 pairs


def test_the_star_never_converges_and_is_always_warned_of():
    table = STUDIES["star"](Settings(repeats=30)).table.set_index(["readout", "n"])
    assert table.loc[("ht, star", 5000), "mse"] > 100 * table.loc[("ht, ring", 5000), "mse"]
    assert table.loc["ht, star"]["share_warned"].min() == 1
    assert table.loc[("ht, ring", 5000), "share_warned"] == 0


def test_the_comparison_estimators_on_a_path():
    # 0 - 1 - 2 - 3, with 1, 2 and 3 each way, so the units' totals are 2, 6, 10 and 6.
    coefficients = np.zeros((5, 6))
    coefficients[0] = [1, 2, 3] * 2
    path = Population(4, np.array([0, 1, 2, 1, 2, 3]), np.array([1, 2, 3, 0, 1, 2]), coefficients)
    treated = np.array([1, 1, 0, 0])
    assert threshold_estimate(path, treated, 0.4) == (2 + 6) / 2 - 6
    assert pseudo_inverse_estimate(path, treated, 0.5) == (2 * 2 + 0 + 0 - 6 * 2) / 4


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 1\n2 3\n3 3\n",
        "# a graph\n# from to\n1\t2\n2\t3\n",
        "from,to\n1,2\n2,3\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
    ],
)
def test_graphs_are_read(tmp_path, text):
    (tmp_path / "graph").write_text(text)
    assert read_graph(tmp_path / "graph").degrees.tolist() == [1, 2, 1]


def test_a_logs_columns_are_named_or_numbered(tmp_path):
    (tmp_path / "log").write_text("at,to,from\n2026-01-02,b,a\n2026-01-01,c,b\n")
    log = read_log(tmp_path / "log", "from,2,at")
    assert (log.source.tolist(), log.target.tolist(), log.time.argmin()) == ([0, 1], [1, 2], 1)
