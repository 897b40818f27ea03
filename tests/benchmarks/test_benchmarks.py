import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import click
import gymnasium as gym
import pytest
from click.testing import CliRunner
from dwave.system.testing import MockLeapHybridSolver
from stable_baselines3 import PPO

from benchmarks import measuring, regret
from benchmarks.approx import __main__ as approx
from benchmarks.environments import __main__ as environments
from benchmarks.environments import cases
from benchmarks.held import __main__ as held
from benchmarks.mocks import mock_chip
from benchmarks.paper import __main__ as paper
from benchmarks.pretrain import __main__ as pretrain
from benchmarks.running import Run
from benchmarks.samplers import __main__ as samplers
from benchmarks.samplers.trials import problem, trial
from benchmarks.speed import __main__ as speed
from benchmarks.versus_ppo import __main__ as versus_ppo
from benchmarks.versus_ppo.frozen import Frozen
from benchmarks.versus_ppo.own_car import OWN_CAR
from benchmarks.versus_ppo.search import best_returns
from qepi_agents import evaluate
from qepi_agents.agents import planner
from qepi_agents.benchmarking.controls import Classical
from qepi_agents.comparison.zoo import TUNED, make_ppo
from tests.oracles import lp_values

POLE = "CartPole-v1"


@pytest.fixture
def unvalidated(monkeypatch):
    """Tiny grids fail in real episodes, and finding the cause would take most of a test's time."""
    monkeypatch.setattr(planner, "validate", lambda *_: ([], []))


def run_tiny(module, folder, *args):
    options = ["--tiny", "--workers", "0", "--out", str(folder)]
    result = CliRunner().invoke(module.main, [*args, *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    files = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    assert all(file["versions"]["numpy"] and file["hardware"]["cores"] for file in files.values())
    return files


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
@pytest.mark.filterwarnings("ignore:Dyna")
def test_versus_ppo_and_again_with_no_ppo_trained(tmp_path, monkeypatch):
    (file,) = run_tiny(versus_ppo, tmp_path).values()
    agents = [row["agent"] for row in file["summary"]]
    assert agents[:5] == ["VI", "SoftVI", "QEPI", "QEPI, held", "PPO"]
    steps = {job: result.get("simulator_steps") for job, result in file["jobs"].items()}
    assert (steps["PPO 0"], steps["QEPI, held 0"]) == (256, 5 * 5 * 3 * 8)
    assert steps["Dyna 0"] == 50
    access = {row["agent"]: row["access"] for row in file["summary"][:-1]}
    assert (access["VI"], access["VI, real steps"]) == ("built-in physics", "sets the state")
    assert len(list(tmp_path.glob("*.png"))) == 1

    monkeypatch.setattr(versus_ppo, "run_ppo", pytest.fail)
    earlier = "--ppo-from", str(tmp_path)
    (again,) = run_tiny(versus_ppo, tmp_path / "again", *earlier).values()
    assert again["jobs"]["PPO 0"] == file["jobs"]["PPO 0"] | {"carried_from": file["versions"]}
    assert again["jobs"]["VI 0"]["seconds"] != file["jobs"]["VI 0"]["seconds"]
    for other, message in {"--seeds=2": "other seeds", "--env=CartPole-v1": "no finished"}.items():
        assert message in CliRunner().invoke(versus_ppo.main, [*earlier, "--tiny", other]).output


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_held(tmp_path):
    files = run_tiny(held, tmp_path)
    assert all(row["estimated_seconds"] > 0 for row in files["held-chip"]["summary"])
    assert [row["variables"] for row in files["held-paper"]["summary"]] == [4 * 10, 4 * 6]
    coarsest = files["held-grids"]["summary"][0]
    assert coarsest["repeat=16"] > coarsest["repeat=1"] == -200


def test_no_sampler_and_exact_blocks_find_the_optimum():
    mdp, _ = problem("MountainCar 6x6 repeat=4")
    for states in (1, 16):
        agent = Classical(mdp, block_states=states, seed=0).learn()
        assert agent.values.ravel() == pytest.approx(lp_values(mdp, 0.99**4), abs=1e-3)
        assert agent.sampler_calls == 0


@pytest.mark.slow
def test_choosing_among_blind_reads_drives_but_does_not_converge():
    result = trial("MountainCar 16x16 repeat=8", "eight levels as eight reads", 100, episodes=5)
    assert result["return"] > -170
    assert result["error_bound"] > 1


@pytest.mark.slow
def test_regret(tmp_path):
    (file,) = run_tiny(regret, tmp_path, "--env", "MountainCar-v0").values()
    assert [row["gap"] > 0 for row in file["summary"]] == [True, True]


@pytest.mark.slow
def test_approx_on_the_one_task_that_needs_no_simulator(tmp_path, monkeypatch):
    task = approx.QUADROTOR
    monkeypatch.setattr(approx, "RIVALS", {task: approx.RIVALS[task]})
    monkeypatch.setattr(approx, "SAMPLER_TASKS", [task])
    files = run_tiny(approx, tmp_path, "pi", "ppo", "qepi", "report")
    (row,) = files["approx-pi"]["summary"]
    assert row["times_the_bare_steps"] > 1
    assert 0 < row["median"] < 200
    calls = {row["solver"]: row["sampler_calls"] for row in files["approx-qepi"]["summary"]}
    assert (calls["simulated annealing"], calls["exact solve"]) == (4, 0)
    assert (tmp_path / "approx-curves.png").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_pretrain(tmp_path, monkeypatch):
    monkeypatch.setattr(pretrain, "CASES", ["Robot, VI"])
    monkeypatch.setattr(pretrain, "LEARNERS", ["PPO"])
    monkeypatch.setattr("benchmarks.pretrain.runs.CAR", POLE)  # where untrained returns differ
    files = run_tiny(pretrain, tmp_path)
    assert files["pretrain-teach"]["jobs"]["Robot, VI 0"]["steps"] == 32
    untrained = evaluate(PPO("MlpPolicy", POLE, seed=0), POLE, 2)
    assert files["pretrain-train"]["summary"] == [
        {"model": "PPO", "returns": f"{untrained.mean:.2f}"}
    ]
    assert (tmp_path / "pretrain.png").exists()


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
@pytest.mark.parametrize("env_id", TUNED)
def test_ppo_is_evaluated_with_frozen_statistics(env_id):
    model = make_ppo(env_id, seed=0)
    normaliser = model.get_vec_normalize_env()
    assert (normaliser is not None) == TUNED[env_id].normalise
    raw = expected = gym.make(env_id).reset(seed=0)[0]
    if normaliser:
        normaliser.obs_rms.mean += 1
        normaliser.obs_rms.var *= 4
        expected = (raw - 1) / 2
    with mock.patch.object(model, "predict", wraps=model.predict) as predict:
        for _ in range(2):  # statistics that had moved would show the second time
            assert model.action_space.contains(Frozen(model).predict(raw)[0])
            assert predict.call_args.args[0] == pytest.approx(expected)


def test_the_car_of_ones_own_has_gymnasiums_episodes():
    def rule(observation):
        return 2 * int(observation[1] > 0)

    assert str(evaluate(rule, OWN_CAR, 3)) == str(evaluate(rule, "MountainCar-v0", 3))


def test_the_search_finds_the_fewest_steps_known():
    assert best_returns(6, switches=2)["returns"] == [-100, -102, -103, -103, -84, -88]


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_paper(tmp_path):
    files = run_tiny(paper, tmp_path)
    assert sorted(name[6] for name in files) == list("12345678")
    assert [fit["variables"] for fit in files["paper-6-complexity"]["summary"]] == [1, 1]
    assert len(list(tmp_path.glob("*.png"))) == 9


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["qpu", "hybrid"])
def test_the_paid_experiments_on_a_mock_chip_and_a_patched_client(sampler, tmp_path):
    chip = mock_chip("pegasus", broken=0, num_sweeps=5, beta_range=(0.01, 1))
    with (
        mock.patch("dwave.system.DWaveSampler", return_value=chip),
        mock.patch("dwave.system.samplers.leap_hybrid_sampler.Client") as client,
    ):
        client.from_config().get_solver.return_value = MockLeapHybridSolver()
        experiment = "residual" if sampler == "qpu" else "updates"
        (file,) = run_tiny(paper, tmp_path, experiment, "--sampler", sampler).values()
    assert file["settings"]["sampler"] == sampler
    assert client.from_config().close.call_count == 2


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_samplers(tmp_path):
    files = run_tiny(samplers, tmp_path)
    assert files["samplers-limits"]["jobs"]["mock Zephyr"]["value_error"] <= 1e-3
    assert not files["samplers-blind"]["jobs"]["MountainCar 4x4, level 0"]["converged"]
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.slow
def test_environments(tmp_path, monkeypatch):
    cliff = cases.Case("gymnasium", "CliffWalking-v1", "the shortest path", -13)
    monkeypatch.setitem(cases.CASES, "DynaMaze", cliff)
    files = run_tiny(environments, tmp_path, "--tune")
    job, tuned = (
        files[name]["jobs"]["DynaMaze"] for name in ("environments", "environments-tuned")
    )
    assert (job["return"], job["met"], job["said"]) == (-13, True, "")
    assert (tuned["tuned_return"], tuned["settled"]) == (-13, True)


@pytest.mark.slow
def test_tuning_as_a_command_with_a_worker(tmp_path):
    """A worker cannot import a job from a package's `__main__`, which only this shows."""
    command = [sys.executable, "-m", "benchmarks.tuning", "--tiny", "--out", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], capture_output=True)
    job = json.loads((tmp_path / "tuning.json").read_text())["jobs"]["NoisyCart"]
    assert (job["default"], job["agent"]) == (None, "Dyna")


@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_speed(tmp_path):
    files = run_tiny(speed, tmp_path, *(part for part in speed.PARTS if part != "start-up"))
    for job in files["speed-vi"]["jobs"].values():
        assert job["fastest_peer"]
        assert max(job["solvers"][name]["value_error"] for name in ("VI", "PI")) <= 1e-3
    assert files["speed-soft-vi"]["jobs"]["SoftVI"]["value_gap"] <= 2e-3


@pytest.mark.slow
def test_a_run_resumes_and_never_mixes_settings(tmp_path):
    def interrupted():
        raise KeyboardInterrupt

    run = Run(out=tmp_path, workers=0)
    with pytest.raises(KeyboardInterrupt):
        run.execute("x", {"n": (1, 2)}, {"a": partial(dict, v=1), "b": interrupted})
    results = Run(out=tmp_path).execute(
        "x", {"n": (1, 2)}, {"a": interrupted, "b": partial(dict, v=2)}
    )
    assert (results["a"], results["b"]) == ({"v": 1}, {"v": 2})
    with pytest.raises(click.ClickException, match="other settings"):
        run.execute("x", {"n": (1, 3)}, {})


def test_statistics():
    assert measuring.share([True] * 9 + [False])["interval"] == pytest.approx(
        [0.596, 0.982], abs=1e-3
    )
    assert measuring.mean_interval([[0, 2] * 200]) == pytest.approx([0.902, 1.098], abs=0.01)
    assert measuring.mean_interval([[0] * 9, [2] * 9]) == pytest.approx([0, 2])
    assert measuring.exponent([1, 2, 4], [3, 12, 48]) == pytest.approx(2)
