"""The last call reaches the callbacks that are periodic, and no others."""

import copy
import json
import pickle
from operator import add, floordiv, mod, mul, sub

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from stable_baselines3.common import callbacks as cb
from stable_baselines3.common.env_util import make_vec_env

from qepi_agents import PI, VI, ConvergenceWarning
from qepi_agents.common.periodic import Division, steps_until_due
from tests.oracles import CAR, coarse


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
    exec(f"def _on_step(self): {body}", scope := {"is_due": is_due, "np": np})
    return type("Mine", (Watcher,), {"_on_step": scope["_on_step"]})()


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("body", "timesteps", "calls"),  # what it is shown; None for the true count
    [
        ("return self.num_timesteps % self.save_every != 0 or self.look()", 5000, None),
        ("return self.n_calls % 1000 or self.look()", None, 1000),
        ("return self.n_calls % 1e3 or self.look()", None, 1000),
        ("return self.n_calls % np.int64(1000) > 0 or self.look()", None, 1000),
        ("return self.model.num_timesteps % (self.save_every // 2) or self.look()", 2500, None),
        ("return (self.n_calls + 1) % 1000 or self.look()", None, 999),
        ("return (1 + 4 * self.n_calls) % 1001 or self.look()", None, 250),
        ("return (self.num_timesteps - 5000) * 2 % 3001 or self.look()", 1999, None),
        ("a, b = self.n_calls, 1000; return a % b or self.look()", None, 1000),
        ("return self.n_calls % (70 if self.verbose else 90) or self.look()", None, 90),
        ("return divmod(self.n_calls, 1000)[1] or self.look()", None, 1000),
        ("self.step = self.n_calls; return self.step % 1000 or self.look()", None, 1000),
        (
            "return all([self.n_calls % 40 != 0, self.n_calls % 60 != 0]) or self.look()",
            None,
            120,
        ),
        ("return not self.due or self.look()", None, 5000),
        ("return not self.divides(self.n_calls) or self.look()", None, 5000),
        ("return not is_due(self.num_timesteps, self.save_every) or self.look()", 5000, None),
    ],
)
def test_a_periodic_callback_sees_the_end_once_at_a_real_multiple(body, timesteps, calls):
    agent = PI(CAR, grid=8).learn(callback=(callback := watcher(body)))
    steps = len(agent.history)
    assert callback.seen == [(timesteps or steps, calls or steps, True)]
    assert callback.n_calls == callback.num_timesteps == agent.num_timesteps == steps
    counts = *callback.seen[0][:2], callback.n_calls, callback.num_timesteps, agent.num_timesteps
    assert set(map(type, counts)) == {int}


@coarse
def test_each_member_of_a_list_has_its_own_period():
    rare = watcher("return self.num_timesteps % 700 or self.look()")
    every = watcher("return self.look()")
    both = cb.CallbackList([rare, cb.CallbackList([every])])
    steps = PI(CAR, grid=8).learn(callback=both).num_timesteps
    assert [row[0] for row in rare.seen] == [700]
    assert len(every.seen) == both.n_calls == steps


def test_a_ring_buffer_holds_the_last_steps():
    ring = watcher("i = self.n_calls % 5; self.ring[i] = self.num_timesteps; return True")
    ring.ring = [0] * 5
    steps = VI("FrozenLake-v1").learn(callback=ring).num_timesteps
    assert sorted(ring.ring) == list(range(steps - 4, steps + 1))


@given(st.lists(st.tuples(st.integers(1, 12), st.integers(0, 30), st.integers(1, 4)), max_size=3))
def test_the_last_call_is_the_first_that_is_due(divisions):
    divisions = [Division(period, value % period, slope) for period, value, slope in divisions]
    due = [n for n in range(12**3) if all((r + s * n) % p == 0 for p, r, s in divisions)]
    assume(due)
    assert steps_until_due(divisions) == due[0]


@pytest.mark.slow
@coarse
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


@coarse
def test_a_count_is_a_number_like_any():
    agent = PI(CAR, grid=8).learn(callback=(callback := watcher("return self.look()")))
    count, steps = callback.seen[-1][0], agent.num_timesteps
    for other in (7, 2.5, np.int64(3)):
        for operation in (add, sub, mul, mod, divmod, floordiv):
            assert operation(count, other) == operation(steps, other)
            assert operation(other, count) == operation(other, steps)
    assert ([0] * count, json.dumps([count, count % 2])) == ([0] * steps, f"[{steps}, {steps % 2}]")
    assert type(pickle.loads(pickle.dumps(count))) is type(copy.deepcopy(count % 2)) is int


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


@coarse
def test_a_converged_agent_shows_its_last_record():
    agent = PI(CAR, grid=8).learn()
    reader = watcher("self.n_calls % 9 or self.seen.append(self.locals['record']); return True")
    agent.learn(callback=reader)
    assert reader.seen == agent.history[-1:]
