import json

import pytest
from click.testing import CliRunner

from benchmarks.dyna import __main__ as dyna
from benchmarks.dyna.runs import run_dyna, score
from benchmarks.dyna.tasks import make
from qepi_agents import VI, evaluate


def test_episodes_side_by_side_are_those_of_evaluate():
    agent = VI("FrozenLake-v1").learn()
    expected = evaluate(agent, make("FrozenLake-v1"), n_episodes=20)
    result = score(agent, "FrozenLake-v1", 20)
    assert result == {"mean": expected.mean, "terminated": expected.terminated}


@pytest.mark.slow
def test_a_control_changes_the_result():
    variants = "default", "no bonus", "no smooth model"
    assert len({run_dyna("Pendulum-v1", x, 500, 0, 2)["mean"] for x in variants}) == 3


@pytest.mark.slow
def test_every_part_runs(tmp_path):
    options = ["--tiny", "--workers", "0", "--out", str(tmp_path)]
    result = CliRunner().invoke(dyna.main, options, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    (run,) = json.loads((tmp_path / "dyna.json").read_text())["jobs"].values()
    assert "no reward ever differed" in run["warnings"][0]
    assert (tmp_path / "dyna-curve.png").exists()
