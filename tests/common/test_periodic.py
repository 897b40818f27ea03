"""The last call reaches the callbacks that are periodic, and no others."""

import pickle

import pytest
from stable_baselines3.common import callbacks as cb
from stable_baselines3.common.env_util import make_vec_env

from qepi_agents import PI, VI, ConvergenceWarning
from tests.oracles import CAR


def is_due(count, period):
    return count % period == 0


def decorated(method):
    return lambda self: method(self)


class Watcher(cb.BaseCallback):
    confidence, template = 95, "step %d"

    def __init__(self):
        super().__init__()
        self.seen, self.confidence_interval, self.save_every = [], 95, 5000

    def look(self):
        self.seen.append((self.num_timesteps, self.n_calls, self.model.converged))
        return True

    def divides(self, count):
        return count % self.save_every == 0

    @property
    def due(self):
        return self.is_time()

    @decorated
    def is_time(self):
        return self.n_calls % self.save_every == 0


def watcher(body):
    """With no source file, as in a console."""
    exec(f"def _on_step(self): {body}", scope := {"is_due": is_due})
    return type("Mine", (Watcher,), {"_on_step": scope["_on_step"]})()


@pytest.mark.parametrize(
    "body",
    [
        "return self.num_timesteps % self.save_every != 0 or self.look()",
        "return self.n_calls % 1000 or self.look()",
        "return self.model.num_timesteps % max(1, self.save_every // 2) or self.look()",
        "return (self.n_calls + 1) % 1000 or self.look()",
        "return (self.num_timesteps - 5000) * 2 % 3001 or self.look()",
        "step = self.num_timesteps; period = 1000; return step % period or self.look()",
        "self.step = self.n_calls; return self.step % 1000 or self.look()",
        "return not self.is_time() or self.look()",
        "return not self.due or self.look()",
        "return not self.divides(self.n_calls) or self.look()",
        "return not is_due(self.num_timesteps, self.save_every) or self.look()",
    ],
)
def test_a_periodic_callback_sees_the_end_once_and_keeps_plain_numbers(body):
    agent = PI(CAR, grid=8).learn(callback=(callback := watcher(body)))
    assert callback.seen == [(agent.num_timesteps, agent.num_timesteps, True)]
    counts = *callback.seen[0][:2], callback.n_calls, callback.num_timesteps, agent.num_timesteps
    assert set(map(type, counts)) == {int}


@pytest.mark.parametrize(
    "body",
    [
        "return self.look()",
        "'step %d' % self.num_timesteps; return self.look()",
        "self.template % self.n_calls; return self.look()",
        "'%d of %d' % (self.n_calls, self.num_timesteps); return self.look()",
        "self.confidence % 2 + self.num_timesteps; return self.look()",
        "self.divides(self.confidence); self.n_calls; return self.look()",
        "return self.n_calls % 1 or self.look()",
        "ring = [0] * 999; ring[self.n_calls % 999] = 1; return self.look()",
    ],
)
def test_any_other_sees_each_step_once(body):
    agent = PI(CAR, grid=8).learn(callback=(callback := watcher(body)))
    assert [row[0] for row in callback.seen] == list(range(1, agent.num_timesteps + 1))


def test_a_count_that_was_stored_elsewhere_is_a_number_like_any():
    stored = []

    class Storing(cb.BaseCallback):
        def _on_step(self):
            return self.num_timesteps % 1000 or not stored.append(self.num_timesteps)

    steps = PI(CAR, grid=8).learn(callback=Storing()).num_timesteps
    assert [(stored[0] + more) % 7 for more in range(7)] == [(steps + n) % 7 for n in range(7)]
    assert type(pickle.loads(pickle.dumps(stored[0]))) is int


def test_a_callback_that_was_just_due_is_not_called_again(tmp_path):
    options = {"eval_freq": 10, "n_eval_episodes": 1, "log_path": str(tmp_path), "verbose": 0}
    evaluating, agent = cb.EvalCallback(make_vec_env(CAR), **options), VI(CAR, grid=64)
    with pytest.warns(ConvergenceWarning):
        agent.learn(7).learn(20, evaluating)
    assert evaluating.evaluations_timesteps == [17, 27]
    with pytest.warns(ConvergenceWarning):
        agent.learn(3, evaluating)
    assert evaluating.evaluations_timesteps == [17, 27, 30]
    assert set(map(type, evaluating.evaluations_timesteps)) == {int}


def test_a_converged_agent_shows_its_last_record():
    agent = PI(CAR, grid=8).learn()
    reader = watcher("self.n_calls % 9 or self.seen.append(self.locals['record']); return True")
    agent.learn(callback=reader)
    assert reader.seen == agent.history[-1:]
