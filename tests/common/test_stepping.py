"""The loop that every agent that steps inherits, and the wrappers that it sees through."""

import io
import signal
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from threadpoolctl import threadpool_info, threadpool_limits

from qepi_agents import VI, ApproxPI, ConvergenceWarning, LoadError, evaluate, export_onnx
from qepi_agents.common.stepping import SteppingAgent
from qepi_agents.common.view import view_of
from qepi_envs import ModelError
from tests.approx_envs import Masked, Match

POLE = "CartPole-v1"
too_short_to_learn = pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")


class Keeper(SteppingAgent):
    """It takes the first action, and counts the steps that it is handed."""

    default_timesteps = 7
    _steps_are_costly = True
    kept = 0

    def _act(self, observations, masks, deterministic):
        return np.zeros(len(masks), int)

    def _begin_rollout(self):
        return 4

    def _store(self, step):
        self.kept += step.is_real.sum()

    def _train(self, returns):
        return {"kept": self.kept}

    def _parameters(self):
        return {}

    def _adopt_parameters(self, arrays):
        pass


def dummy(make, count=2):
    return vec_env.DummyVecEnv([make] * count)


def sync(make, count=2, **options):
    return gym.vector.SyncVectorEnv([make] * count, **options)


def reloaded(agent, env=None):
    agent.save(file := io.BytesIO())
    return type(agent).load(file, env)


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (Match, 23),
        (lambda: sync(Match, 3), 23),
        (lambda: vec_env.VecNormalize(dummy(Match, 3)), 23),
        (lambda: vec_env.VecFrameStack(dummy(Match, 3), 2), 21),  # it cannot step fewer than all
    ],
)
def test_costly_steps_are_never_more_than_were_asked_for(make, steps):
    agent = Keeper(make()).learn(23)
    assert sum(agent.get_env().get_attr("steps")) == steps
    assert agent.num_timesteps == agent.history[-1]["kept"] == steps
    agent.learn(6, reset_num_timesteps=False).learn(3)
    assert sum(agent.get_env().get_attr("steps")) == view_of(agent).real_steps == steps + 9


@pytest.mark.parametrize(("presses", "kept"), [(1, 3), (2, 2)])
def test_ctrl_c_waits_for_a_costly_step_unless_it_is_pressed_again(presses, kept):
    class Pressed(Match):
        def step(self, action):
            for _ in range(presses if self.steps == 2 else 0):
                signal.raise_signal(signal.SIGINT)
            return super().step(action)

    agent = Keeper(env := Pressed())
    with pytest.raises(KeyboardInterrupt):
        agent.learn()
    assert agent.kept == agent.num_timesteps == env.steps == kept


def boxed(space=None):
    """Its mask is among other parts, in a space that wrappers may scale, stack or flatten."""
    sign = spaces.Box(-1, 1, (1,))
    space = space or spaces.Box(0, 1, (3,))
    whole = spaces.Dict({"a": sign, "action_mask": space, "z": sign})

    def show(seen):
        mask = seen["action_mask"].astype(space.dtype)
        return {"a": seen["sign"], "action_mask": mask, "z": -seen["sign"]}

    return wrappers.TransformObservation(Masked("observation"), show, whole)


def flat(space=None):
    return wrappers.FlattenObservation(boxed(space))


MOVED_MASKS = {
    "VecNormalize": lambda: vec_env.VecNormalize(dummy(boxed)),
    "VecFrameStack": lambda: vec_env.VecFrameStack(dummy(boxed), 3),
    "both": lambda: vec_env.VecFrameStack(vec_env.VecNormalize(dummy(boxed)), 2),
    "flattened": flat,
    "flattened to one-hot": lambda: flat(spaces.MultiDiscrete([2, 2, 2])),
    "flattened, then both": lambda: vec_env.VecNormalize(vec_env.VecFrameStack(dummy(flat), 2)),
    "flattened and scaled": lambda: wrappers.NormalizeObservation(flat()),
    "stacked and flattened": lambda: wrappers.FlattenObservation(
        wrappers.FrameStackObservation(boxed(), 2)
    ),
    "by a vector wrapper": lambda: wrappers.vector.FlattenObservation(sync(boxed)),
    "in workers": lambda: gym.vector.AsyncVectorEnv([flat] * 2, context="fork"),
}


@pytest.mark.slow
@too_short_to_learn
@pytest.mark.parametrize("kind", MOVED_MASKS)
def test_a_mask_in_the_observation_is_followed_through_wrappers(kind):
    agent = ApproxPI(MOVED_MASKS[kind](), seed=0).learn(100)  # an illegal action raises
    venv = agent.get_env()
    loaded = reloaded(agent)
    observations = venv.reset()
    taken = set()
    for _ in range(20):
        actions, _ = loaded.predict(observations)
        observations, *_ = venv.step(actions)
        taken |= set(actions.tolist())
    venv.close()
    assert 2 in taken  # the action that is only sometimes legal


@too_short_to_learn
def test_a_list_of_observations_brings_its_masks():
    agent = ApproxPI(Masked("observation"), seed=0).learn(50)
    listed = [{"sign": [-1], "action_mask": mask} for mask in np.eye(3)]
    assert agent.predict(listed)[0].tolist() == [0, 1, 2]


def test_a_mask_that_cannot_be_kept_to_is_told_of():
    with pytest.warns(UserWarning, match="not legal will be taken.*VecExtractDictObs hides it"):
        Keeper(vec_env.VecExtractDictObs(dummy(boxed), "a")).learn(0)

    class Joint(Match):
        def reset(self, **options):
            return super().reset(**options)[0], {"action_mask": np.ones(6)}

    with pytest.warns(UserWarning, match="for each combination"):
        Keeper(Joint(spaces.MultiDiscrete([2, 3]))).learn(0)


@too_short_to_learn
def test_learning_without_masks_ends_the_need_for_them():
    class Lenient(Masked):
        def step(self, action):
            return super().step(min(action, 1))

    agent = ApproxPI(Lenient("info"), seed=0).learn(50)
    with pytest.raises(ValueError, match="action masks"):
        export_onnx(agent, io.BytesIO())
    agent.learn(50, use_masking=False)
    assert agent.predict([1.0])[0] in range(3)  # and with no warning
    export_onnx(agent, io.BytesIO())


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.NormalizeReward(Match()),
        lambda: vec_env.VecMonitor(vec_env.VecNormalize(dummy(Match))),
        lambda: vec_env.VecFrameStack(vec_env.VecNormalize(dummy(Match), norm_obs=False), 1),
        lambda: gym.vector.AsyncVectorEnv(
            [lambda: wrappers.NormalizeReward(Match())], context="fork"
        ),
    ],
)
def test_progress_is_judged_by_the_rewards_before_they_were_normalised(make):
    agent = Keeper(make()).learn(20)
    agent.get_env().close()
    records = [record for record in agent.history if record["episodes"]]
    assert records
    assert all(record["return_mean"] * record["episodes"] % 1 == 0 for record in records)


@too_short_to_learn
def test_another_environment_starts_the_time_limit_and_the_verdict_again():
    def limited(steps):
        return gym.make("Pendulum-v1", max_episode_steps=steps)

    agent = ApproxPI(limited(10), seed=0).learn(200)
    assert reloaded(agent, limited(10)).gamma == agent.gamma == 0.8
    assert reloaded(agent, limited(20)).gamma == 0.995
    agent.set_env(limited(20))
    assert agent.learn(100).gamma == 0.9


@pytest.mark.slow
def test_the_returns_of_another_environment_raise_no_alarm():
    agent = ApproxPI(wrappers.TransformReward(Match(), lambda r: r + 100), seed=0).learn(100)
    agent.set_env(Match())
    assert evaluate(reloaded(agent, Match()).learn(1500), Match(), 4).mean == 5


@too_short_to_learn
def test_get_env_is_the_vector_that_learn_steps():
    agent = ApproxPI(Match(), seed=0).learn(20)
    assert isinstance(agent.get_env(), vec_env.DummyVecEnv)
    assert agent.get_env().env_method("get_episode_lengths") == [[5] * 4]
    for env in (agent.get_env(), sync(lambda: Monitor(Match()))):
        agent.set_env(env)
        agent.learn(500)
        assert evaluate_policy(agent, agent.get_env(), 2)[0] == 5
        assert evaluate(agent, agent.get_env(), 2).mean == 5
    agent.set_env(vec_env.VecNormalize(agent.get_env()))
    assert agent.learn(10).get_vec_normalize_env().obs_rms.count > 10


def test_the_monitor_that_is_added_hides_no_broken_environment():
    with pytest.raises(ModelError, match="reward must be one number"):
        Keeper(wrappers.TransformReward(Match(), lambda r: [r, r])).learn()


def test_episodes_are_logged_as_for_ppo():
    class Graded(Match):
        def step(self, action):
            *result, _ = super().step(action)
            return *result, {"is_success": self.steps == 5, "steps": self.steps}

    agent = Keeper(Monitor(Graded(), info_keywords=("steps",))).learn(20, log_interval=None)
    assert [episode["steps"] for episode in agent.ep_info_buffer] == [5, 10, 15, 20]
    agent.logger.dump = lambda step: None
    agent.dump_logs()
    assert agent.logger.name_to_value["rollout/success_rate"] == 0.25


def test_a_vector_recorder_that_miscounts_is_not_believed():
    venv = sync(lambda: gym.make(POLE), 3, autoreset_mode="Disabled")
    agent = Keeper(wrappers.vector.RecordEpisodeStatistics(venv), seed=0).learn(300)
    assert (
        min(episode["l"] for episode in agent.ep_info_buffer) >= 8
    )  # a pole takes so long to fall


@too_short_to_learn
def test_the_log_goes_on_after_load(tmp_path):
    agent = ApproxPI(Match(), seed=0, tensorboard_log=tmp_path).learn(10)
    agent.save(file := io.BytesIO())
    loaded = ApproxPI.load(file, Match()).learn(10, reset_num_timesteps=False)
    assert loaded.logger.get_dir() == agent.logger.get_dir() == str(tmp_path / "ApproxPI_1")
    assert ApproxPI.load(file, tensorboard_log=None).tensorboard_log is None


@too_short_to_learn
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: wrappers.NormalizeObservation(Match()), "NormalizeObservation"),
        (lambda: wrappers.vector.NormalizeObservation(sync(Match)), "NormalizeObservation"),
        (lambda: vec_env.VecFrameStack(vec_env.VecNormalize(dummy(Match)), 2), "VecNormalize"),
    ],
)
def test_a_loaded_agent_still_says_that_its_file_lacks_the_statistics(make, name):
    agent = reloaded(ApproxPI(make(), seed=0).learn(20))
    with pytest.warns(UserWarning, match=f"statistics of {name} are not in the file"):
        export_onnx(agent, io.BytesIO())


def test_an_unbounded_integer_action_starts_near_zero():
    agent = ApproxPI(Match(spaces.Box(0, np.inf, (1,), np.int64)), seed=0)
    assert set(agent.predict(np.ones((100, 1)))[0].ravel()) <= {0, 1, 2}


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda env: wrappers.TransformReward(env, lambda r: r * 1e36), "reward of size 1e"),
        (lambda env: wrappers.TransformReward(env, lambda r: r or np.finfo("f").min), "size 3.4e"),
        (
            lambda env: wrappers.TransformObservation(env, lambda o: o.astype(float) * 1e160, None),
            "an observation holds",
        ),
    ],
)
def test_numbers_that_would_overflow_end_the_run_and_keep_the_last_model(spoil, words):
    agent = ApproxPI(Match(), seed=0).learn(500)
    before = agent.get_parameters()
    agent.set_env(spoil(Match()))
    with pytest.warns(ConvergenceWarning, match=words):
        agent.learn(100)
    np.testing.assert_equal(reloaded(agent).get_parameters(), before)


def test_the_largest_rewards_that_are_taken_are_learned_from():
    agent = ApproxPI(wrappers.TransformReward(Match(), lambda r: r * 1e30), seed=0).learn(1000)
    assert evaluate(reloaded(agent), Match(), 4).mean == 5


@too_short_to_learn
def test_actions_are_chosen_on_one_blas_thread_too():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2):
        before = threads()
        ApproxPI(Match(), seed=0).learn(1, lambda *_: seen.append(threads()))
        assert (seen, threads()) == ([{1}], before)


@pytest.mark.parametrize("agent", [ApproxPI, VI])
def test_a_bad_option_is_named(agent):
    with pytest.raises(ValueError, match="verbose must be"):
        agent("FrozenLake-v1", verbose=None)
    with pytest.raises(ValueError, match="log_interval must be"):
        agent("FrozenLake-v1").learn(log_interval="a")


@too_short_to_learn
def test_no_flipped_bit_in_the_header_of_an_array_gives_a_raw_error():
    ApproxPI(Match(), features=1, seed=0).learn(20).save(file := io.BytesIO())
    content = file.getvalue()
    offset = zipfile.ZipFile(file).getinfo("value_basis.npy").header_offset
    start = content.index(b"\x93NUMPY", offset)
    for at in range(start, start + 80):
        damaged = bytearray(content)
        damaged[at] ^= 1 << at % 8
        with pytest.raises(LoadError):
            ApproxPI.load(io.BytesIO(damaged))
