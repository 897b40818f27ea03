import json
import multiprocessing
import pickle
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from qepi_agents import PI, VI, ApproxPI, Dyna, compare, evaluate
from qepi_agents.comparison.record import RunRecord
from qepi_agents.comparison.statistics import Difference, margin_of
from tests.approx_envs import Masked, Match
from tests.comparison.tasks import Counted, Curriculum, Pickling, Scaled, Sweeper

LAKE, POLE = "FrozenLake-v1", "CartPole-v1"
BRIEF = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}


@pytest.mark.slow
def test_each_run_is_what_a_script_would_get():
    agents = {"VI": VI, "PPO": partial(PPO, **BRIEF)}
    result = compare(POLE, agents, total_timesteps=32, seeds=[4, 7], n_episodes=1)
    for returns, seed in zip(result.rows["PPO"].returns, [4, 7], strict=True):
        model = PPO("MlpPolicy", POLE, seed=seed, **BRIEF).learn(32)
        assert returns.tolist() == evaluate(model, POLE, 1).returns.tolist()
    assert result.rows["PPO"].steps == 32
    assert "VI planned on our batched physics" in str(result)
    assert str(result).splitlines()[2].split()[:5] == ["VI", "500.00", "500.00", "to", "500.00"]
    by_steps, by_seconds = result.plot().axes
    assert by_steps.lines[-1].get_xydata()[-1].tolist() == [32, returns[0]]
    assert len(by_seconds.lines) == 4


def test_the_interval_is_students_over_whatever_varies():
    numbers = np.array([1.0, 4, 2, 8])
    low, high = stats.ttest_1samp(numbers, 0).confidence_interval()
    for returns in (numbers[None], np.tile(numbers, (3, 1)), np.tile(numbers, (9, 1)).T):
        assert margin_of(returns) == pytest.approx((high - low) / 2)


def test_the_interval_covers_the_mean_with_three_seeds():
    rng = np.random.default_rng(0)
    tables = (
        rng.normal(size=(3, 1)) + rng.normal(size=20) + rng.normal(size=(3, 20)) for _ in range(500)
    )
    assert 0.9 < np.mean([abs(table.mean()) < margin_of(table) for table in tables]) < 0.99


@pytest.mark.slow
def test_an_instance_is_copied_with_its_changes_its_time_limit_and_its_masks():
    env = gym.wrappers.TimeLimit(Masked("method"), 3)
    env.unwrapped.draw = None  # a copy that was made anew would work
    with pytest.warns(UserWarning, match="failed"):
        assert compare(env, {"a": ApproxPI}, seeds=1).rows["a"].errors
    del env.unwrapped.draw
    agents = {"VI": VI, "masked": partial(MaskablePPO, **BRIEF)}
    rows = compare(env, agents, total_timesteps=16, seeds=1, n_episodes=4).rows
    assert (
        rows["VI"].interval
        == evaluate(VI(env).learn(), pickle.loads(pickle.dumps(env)), 4).interval
    )
    assert (rows["masked"].errors, env.unwrapped.steps) == ({}, 0)
    assert rows["masked"].returns.max() <= rows["VI"].returns.max() <= 3 * 2


@pytest.mark.parametrize("is_given", [True, False])
def test_a_model_is_evaluated_with_its_own_normaliser(is_given):
    given, shown, models = VecNormalize(make_vec_env(POLE, 2)), [], []

    def make(env, seed):
        model = A2C("MlpPolicy", env if is_given else VecNormalize(make_vec_env(env, 2)), seed=seed)
        model.predict = lambda observation: (shown.append(observation) or 0, None)
        return models.append(model) or model

    env = given if is_given else POLE
    row = compare(env, {"A2C": make}, total_timesteps=10, seeds=1, n_episodes=1).rows["A2C"]
    expected = models[0].get_env().normalize_obs(gym.make(POLE).reset(seed=0)[0])
    np.testing.assert_array_equal(shown[-int(row.mean)], expected)
    assert (models[0].n_envs, given.obs_rms.count) == (2, 1e-4)


@pytest.mark.slow
def test_a_failure_loses_no_other_result(tmp_path):
    def flaky(env, seed):
        return VI(env, gamma=2 * seed + 0.9)

    def stacked(env, seed):
        return A2C("MlpPolicy", VecFrameStack(make_vec_env(POLE), 2))

    with pytest.warns(UserWarning, match="failed on seed"):
        result = compare(LAKE, {"a": flaky, "b": stacked, "c": PI}, seeds=2, n_episodes=3)
    assert [len(row.returns) for row in result.rows.values()] == [1, 0, 2]
    assert "a failed on seed 1: ValueError: gamma" in str(result)
    assert "evaluated on Discrete(4)" in result.rows["b"].errors[0]
    result.save(tmp_path)
    content = json.loads((tmp_path / "compare.json").read_text(), parse_constant=pytest.fail)
    assert content["rows"]["c"]["mean"] == result.rows["c"].mean
    assert (tmp_path / "compare.png").exists()


@pytest.mark.slow
def test_ctrl_c_keeps_what_has_finished_and_a_folder_resumes(tmp_path):
    made = []

    def make(env, seed):
        made.append(seed)
        if made == [0, 1]:
            raise KeyboardInterrupt
        return VI(env)

    run = partial(compare, LAKE, {"VI": make}, n_episodes=3, folder=tmp_path)
    with pytest.warns(UserWarning, match="Interrupted"):
        result = run()
    assert (result.finished, len(result.rows["VI"].returns)) == (False, 1)
    assert run().finished
    compare(LAKE, {"PI": PI}, seeds=1, n_episodes=3, folder=tmp_path)
    assert "3 of these runs were read" in str(run())
    assert made == [0, 1, 1, 2]
    with pytest.raises(ValueError, match="n_episodes=3, and now it is 4"):
        run(n_episodes=4)
    with pytest.raises(ValueError, match="is_slippery"):
        compare(gym.make(LAKE, is_slippery=False), {"PI": PI}, n_episodes=3, folder=tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_lambdas_and_late_registrations_reach_a_worker(monkeypatch):
    agents = {"a": lambda env, seed: ApproxPI(env, seed=seed)}
    run = partial(compare, "Match-v0", agents, total_timesteps=300, seeds=2, n_episodes=3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        spec = gym.envs.registration.EnvSpec("Match-v0", lambda: Match(gym.spaces.Box(-1, 1, (1,))))
        monkeypatch.setitem(gym.registry, spec.id, spec)
        apart = run(executor=pool).rows["a"]
        normalised = VecNormalize(make_vec_env(Match))
        assert (
            not compare(
                normalised, agents, total_timesteps=50, seeds=1, n_episodes=1, executor=pool
            )
            .rows["a"]
            .errors
        )
    assert apart.errors == {}
    np.testing.assert_array_equal(apart.returns, run().rows["a"].returns)


def test_a_time_limit_reaches_a_worker():
    env = gym.make(LAKE, max_episode_steps=10)
    row = compare(env, {"VI": VI}, seeds=1, executor=Pickling()).rows["VI"]
    assert row.returns[0].tolist() == evaluate(VI(env).learn(), env).returns.tolist()
    assert row.mean == 0.04


def test_a_worker_that_dies_is_a_failure():
    class Dying(Executor):
        def submit(self, *_):
            (future := Future()).set_exception(OSError("killed"))
            return future

    with pytest.warns(UserWarning, match="killed"):
        assert compare(LAKE, {"VI": VI}, seeds=1, executor=Dying()).rows["VI"].errors


def test_bad_calls_are_refused_before_anything_runs():
    for env, agents, options, words in [
        (LAKE, [VI], {}, "dict by label"),
        (LAKE, {"VI": VI(LAKE)}, {}, "untrained model"),
        (LAKE, {"VI": lambda env: VI(env)}, {}, r"function of \(env, seed\)"),
        (LAKE, {"VI": "VI"}, {}, "agent's class"),
        (LAKE, {"VI": VI}, {"normalize": "yes"}, "True or False"),
        (LAKE, {"VI": VI}, {"seeds": [1, 1]}, "different seeds"),
        (LAKE, {"VI": VI}, {"total_timesteps": {"PPO": 9}}, "label 'PPO'"),
        (LAKE, {"VI": VI}, {"executor": 2}, "Executor"),
        (lambda: LAKE, {"VI": VI}, {}, "must return one environment"),
        (gym.wrappers.NormalizeReward(Match()), {"VI": VI}, {}, "NormalizeReward"),
        (VecFrameStack(make_vec_env(POLE), 2), {"VI": VI}, {}, "VecFrameStack"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            compare(env, agents, **options)


@pytest.mark.parametrize("form", ["instance", "function", "the same instance"])
def test_every_evaluation_begins_from_an_equal_environment(form):
    shared = Curriculum()
    env = {"instance": shared, "function": Curriculum, "the same instance": lambda: shared}[form]
    agents = {"learner": ApproxPI, "rule": lambda observation: 0}
    rows = compare(env, agents, total_timesteps=600, seeds=1, n_episodes=3).rows
    assert [row.returns.tolist() for row in rows.values()] == [[[1, 2, 3]]] * 2


@pytest.mark.slow
def test_rules_and_trained_models_are_evaluated_once_as_they_are():
    def rule(observation, gain=1):
        return int(gain * observation[3] > 0)

    model = A2C("MlpPolicy", VecNormalize(make_vec_env(POLE)), seed=0).learn(200)
    planner = VI(POLE).learn()
    agents = {"rule": rule, "A2C": model, "VI": planner, "method": model.predict}
    result = compare(POLE, agents, n_episodes=2, executor=Pickling())
    normalised = model.get_vec_normalize_env()
    for label, env in {"rule": POLE, "A2C": normalised, "VI": POLE, "method": normalised}.items():
        row = result.rows[label]
        assert row.returns.tolist() == [evaluate(agents[label], env, 2).returns.tolist()]
        assert (row.models, row.reward_per_step) == ([agents[label]], 1)
    assert (result.rows["rule"].steps, result.rows["A2C"].steps) == (0, 200)


@pytest.mark.parametrize("executor", [None, Pickling()])
def test_normalize_is_what_a_script_would_do_and_the_models_are_kept(executor, tmp_path):
    venv = VecNormalize(make_vec_env(Scaled, seed=0), gamma=0.9)
    script = PPO("MlpPolicy", venv, seed=0, gamma=0.9, **BRIEF).learn(32)
    agents = {"PPO": partial(PPO, gamma=0.9, **BRIEF), "ours": ApproxPI}
    options = {"total_timesteps": 32, "seeds": 1, "n_episodes": 2, "folder": tmp_path}
    for _ in ("trained", "resumed"):
        result = compare(Scaled(), agents, normalize=True, executor=executor, **options)
        row, ours = result.rows.values()
        (model,) = row.models
        expected = evaluate(script, venv, 2).returns
        np.testing.assert_allclose(row.returns[0], expected, rtol=1e-5)
        assert evaluate(model, model.get_vec_normalize_env(), 2).mean == row.mean
        assert evaluate(ours.models[0], Scaled(), 2).mean == ours.mean
        assert "badly scaled" not in str(result)
    with pytest.raises(ValueError, match="normalize=True for PPO"):
        compare(Scaled(), agents, **options)


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (Scaled(offset=500), "observations of about 500. For a fair contest, pass normalize=True"),
        (Scaled(offset=0, pay=1e-5), "with rewards of about"),
        (Scaled(offset=0), None),
        (POLE, None),
    ],
)
def test_a_note_says_when_a_network_is_handed_badly_scaled_numbers(env, words):
    result = compare(env, {"A2C": A2C}, total_timesteps=5, seeds=1, n_episodes=3, curve=False)
    said = " ".join(str(result).split())
    assert words in said if words else "badly scaled" not in said


@pytest.mark.parametrize(
    "space", [gym.spaces.Discrete(3), gym.spaces.Box(0, 255, (36, 36, 1), np.uint8)]
)
def test_normalize_takes_observations_that_are_no_plain_box(space):
    for observed in (space, gym.spaces.Dict(a=space, b=gym.spaces.Box(0, 1, (1,)))):
        env = gym.wrappers.TransformObservation(
            Scaled(), lambda _, x=observed: x.sample(), observed
        )
        options = {"total_timesteps": 5, "seeds": 1, "n_episodes": 1, "curve": False}
        (model,) = compare(env, {"A2C": A2C}, normalize=True, **options).rows["A2C"].models
        assert model.get_vec_normalize_env().norm_reward


@pytest.mark.parametrize("curve", [True, False])
@pytest.mark.parametrize("maker", [VI, ApproxPI, partial(PPO, **BRIEF)])
def test_every_call_of_step_is_in_the_table(maker, curve, monkeypatch):
    monkeypatch.setattr(Counted, "calls", 0)
    env = gym.wrappers.TimeLimit(Counted(), 5)
    result = compare(env, {"a": maker}, total_timesteps=64, seeds=1, n_episodes=1, curve=curve)
    of_evaluation = Counted.calls - result.rows["a"].steps
    assert str(result).splitlines()[2].split()[10] == f"{of_evaluation:,}"
    assert curve or of_evaluation == 5


def test_a_difference_is_paired():
    def runs(table, seeds):
        return [RunRecord("", seed, {}, list(row)) for seed, row in zip(seeds, table, strict=True)]

    rng = np.random.default_rng(0)
    first, second = 100 * rng.normal(size=20) + rng.normal(size=(2, 20))
    found = Difference.of(runs([first], [0]), runs([second], [None]))
    assert found.interval == pytest.approx(stats.ttest_rel(first, second).confidence_interval())
    first, second = rng.normal(size=(2, 3, 1))
    found = Difference.of(runs(first, [0, 1, 2]), runs(second[:2], [0, 2]))
    welch = stats.ttest_ind(first.ravel(), second[:2].ravel(), equal_var=False)
    assert found.interval == pytest.approx(welch.confidence_interval())


def test_a_lead_within_noise_is_called_that():
    rules = {"a": lambda x: [x[0] - 0.0], "b": lambda x: [x[0] - 0.3], "c": lambda x: [0.0]}
    rules["near"] = lambda x: [0.01]
    env = Scaled(offset=0)
    result = compare(env, rules, n_episodes=8)
    gap = evaluate(rules["a"], env, 8).mean - evaluate(rules["b"], env, 8).mean
    assert result.difference("a", "b").mean == pytest.approx(gap)
    assert "noise" not in str(result)
    assert "within noise" in str(compare(env, {x: rules[x] for x in ("c", "near")}, n_episodes=8))
    with pytest.raises(KeyError, match="The labels are"):
        result.difference("a", "z")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ApproxPI ended no better")
def test_a_policy_that_needs_chance_is_told():
    result = compare(Sweeper(), {"a": ApproxPI}, total_timesteps=2000, seeds=1, n_episodes=10)
    assert "its sampled ones" in " ".join(str(result).split())


def test_the_warnings_of_runs_on_threads_are_kept_apart():
    def maker(words):
        def make(env, seed):
            warnings.warn(words, stacklevel=1)
            return VI(env)

        return make

    agents = {"a": maker("first"), "b": maker("second")}
    with ThreadPoolExecutor(2) as pool:
        notes = str(compare(LAKE, agents, seeds=2, n_episodes=1, executor=pool)).splitlines()
    assert {"a warned on seeds 0, 1: first", "b warned on seeds 0, 1: second"} == {
        note for note in notes if "warned" in note
    }


def test_a_result_can_be_pickled():
    result = compare(LAKE, {"VI": lambda env, seed: VI(env)}, seeds=1, n_episodes=5)
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result)
    assert evaluate(again.rows["VI"].models[0], LAKE, 5).mean == result.rows["VI"].mean


def test_a_model_that_cannot_be_saved_keeps_its_results(tmp_path):
    class Unsaved(VI):
        def save(self, path):
            raise ValueError("no")

    with pytest.warns(UserWarning, match="Unsaved cannot be saved"):
        result = compare(LAKE, {"a": Unsaved}, seeds=1, n_episodes=1, folder=tmp_path)
    assert isinstance(result.rows["a"].models[0], Unsaved)
    resumed = compare(LAKE, {"a": Unsaved}, seeds=1, n_episodes=1, folder=tmp_path)
    assert (resumed.rows["a"].mean, resumed.rows["a"].models) == (result.rows["a"].mean, [None])


@pytest.mark.filterwarnings("error")
def test_rules_alone_can_be_drawn(tmp_path):
    compare(LAKE, {"rule": lambda observation: 0}, n_episodes=1).save(tmp_path)
    assert (tmp_path / "compare.png").exists()


@pytest.mark.slow
def test_dyna_takes_its_own_few_steps_unless_it_is_given_more(monkeypatch):
    monkeypatch.setattr(Dyna, "default_timesteps", 250)
    env = gym.wrappers.TimeLimit(Counted(), 5)
    agents = {"class": Dyna, "function": lambda env, seed: Dyna(env, seed=seed), "given": Dyna}
    result = compare(
        env, agents, total_timesteps={"given": 300}, seeds=1, n_episodes=1, executor=Pickling()
    )
    assert [(row.steps, row.mean) for row in result.rows.values()] == [(250, 4)] * 2 + [(300, 4)]
    assert evaluate(result.rows["class"].models[0], env, 1).mean == 4
