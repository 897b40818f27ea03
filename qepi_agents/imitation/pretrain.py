"""`pretrain`: imitation by DAgger (Ross, Gordon and Bagnell, 2011)."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from gymnasium import spaces

from qepi_agents.common.base import BaseAgent
from qepi_agents.errors import import_extra
from qepi_agents.imitation.environment import TrainingEnv
from qepi_agents.imitation.teacher import Teacher, teacher_of
from qepi_envs.errors import brief, check_integer
from qepi_envs.mdp.spaces import same_space
from qepi_envs.types import Observation

if TYPE_CHECKING:
    from qepi_agents.imitation.student import Student

Model = TypeVar("Model")
Actor = Callable[[Observation, np.ndarray], np.ndarray]  # from a batch and its labels to actions
Labelled = tuple[list[Observation], list[np.ndarray]]  # raw observations, and a label for each

_ROUNDS = 20
_GOOD_ENOUGH = 0.002  # the model's regret, as a share of that of random actions
_ENOUGH_EPISODES = 10  # at that regret, to end early
_STEPS_PER_UPDATE = 6
_LEAST_UPDATES = 20  # in a round
_EXPLORATION = 0.2  # the share of the teacher's actions that are drawn at random
_SAMPLE = 1024  # observations on which the learning rate is tried


def pretrain(
    model: Model, planner: BaseAgent, *, total_timesteps: int = 40_000, seed: int = 0
) -> Model:
    """Teach a Stable-Baselines3 model the planner's policy, and return that model.

    In each of up to 20 rounds the model acts, the planner scores the actions of every state that
    it meets, and its actor is fitted to all the scores so far. Teaching ends early once the model's
    actions are nearly as good as the planner's. If the two have the same `gamma`, the critic is
    then fitted to the planner's values. The model stays an ordinary one, and its optimiser and
    `num_timesteps` are left as they were. Where its own updates would undo the teaching, its
    `learning_rate` is lowered, with a warning.

    Args:
        model: A PPO, an A2C or a MaskablePPO. Its own environment is stepped, so a `VecNormalize`
            gathers statistics, and a `Monitor` logs the episodes.
        planner: Any of our agents that has learned, on an environment with the same spaces.
        total_timesteps: The most steps to take, rounded up to whole rounds. Fitting takes time in
            proportion.
        seed: Seeds those episodes, and the fitting.
    """
    total = check_integer("total_timesteps", total_timesteps)
    rng = np.random.default_rng(check_integer("seed", seed, least=0))
    sb3_model: Any = model
    is_masked = _check_model(model)
    venv = sb3_model.get_env()
    env = TrainingEnv(venv)
    _check_planner(planner, env)
    teacher = teacher_of(planner)

    from qepi_agents.imitation.handover import limit_learning_rate  # these load torch
    from qepi_agents.imitation.student import Student

    student = Student(sb3_model.policy, teacher, is_masked, rng)
    try:
        env.adapter.reset(int(rng.integers(2**30)))
        if teacher.actions is None:  # a planner's own model knows what is legal
            env.adapter.mask_reader.warn_if_incomplete()
        observations, labels = _dagger(env, teacher, student, total, rng)
        if teacher.gamma == sb3_model.gamma:
            values = np.max(labels, axis=(1, 2)) / env.reward_scale()
            student.fit_critic(env.shown(observations), values, _rates(total))
        sample = [observations[row] for row in rng.permutation(len(observations))[:_SAMPLE]]
        limit_learning_rate(model, env.shown(sample), env.reward_scale() != 1, rng)
    finally:
        sb3_model.set_env(venv)  # so that `learn` begins with a reset
        if sb3_model.seed is not None:
            venv.seed(sb3_model.seed)
    return model


def _dagger(
    env: TrainingEnv, teacher: Teacher, student: "Student", total: int, rng: np.random.Generator
) -> Labelled:
    """Fit the actor, and return all that was labelled on the way."""
    steps = math.ceil(total / _ROUNDS / env.n_envs)
    n_rounds = math.ceil(total / (steps * env.n_envs))
    rates = _rates(total)

    observations, labels = _collect(env, teacher, partial(_explore, teacher, rng), steps)
    if not labels:
        raise ValueError(
            "The planner has never seen any of the observations in the model's environment. "
            "Let it learn on that environment."
        )
    with student.standardised(env.shown(observations)):
        student.fit(env.shown(observations), np.array(labels), rates)
        episodes_at_fit = env.n_episodes
        for done in range(1, n_rounds):
            met, of_met = _collect(env, teacher, student.act, steps)
            observations += met
            labels += of_met
            if not met or student.relative_regret(env.shown(met), np.array(of_met)) > _GOOD_ENOUGH:
                student.fit(
                    env.shown(observations), np.array(labels), rates * (1 - done / n_rounds)
                )
                episodes_at_fit = env.n_episodes
            elif env.n_episodes - episodes_at_fit >= _ENOUGH_EPISODES:
                break
    return observations, labels


def _rates(total: int) -> np.ndarray:
    """The learning rate at each update of one round, as a share of the first."""
    n_updates = max(_LEAST_UPDATES, total // _ROUNDS // _STEPS_PER_UPDATE)
    return np.linspace(1, 0, n_updates, endpoint=False)


def _collect(env: TrainingEnv, teacher: Teacher, policy: Actor, steps: int) -> Labelled:
    """The raw observations that the policy meets and the teacher knows, and their labels."""
    observations = []
    labels = []
    for _ in range(steps):
        met = env.observations()
        latest = list(map(teacher.label, met, env.adapter.lengths, env.masks()))
        for observation, label in zip(met, latest, strict=True):
            if np.isfinite(label.max()):
                observations.append(observation)
                labels.append(label)
        env.step(policy(env.adapter.shown, np.array(latest)))
    return observations, labels


def _explore(
    teacher: Teacher, rng: np.random.Generator, _: Observation, labels: np.ndarray
) -> np.ndarray:
    """The teacher's actions, with some random ones that show how to recover from mistakes."""
    if not teacher.sizes:
        return labels
    is_random = np.isnan(labels) | (rng.random((len(labels), 1, 1)) < _EXPLORATION)
    scores = np.where(is_random & (labels != -np.inf), rng.random(labels.shape), labels)
    return teacher.action_of(scores.argmax(axis=2))


def _check_model(model: Any) -> bool:
    """Returns whether the model applies action masks."""
    sb3 = import_extra("stable_baselines3", "sb3")
    contrib = sys.modules.get("sb3_contrib")
    is_masked = contrib is not None and isinstance(model, contrib.MaskablePPO)
    if not (is_masked or isinstance(model, sb3.PPO | sb3.A2C)):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(
            f"pretrain teaches a PPO, an A2C or a MaskablePPO model, and got {got}. Write "
            'pretrain(PPO("MlpPolicy", env), planner).'
        )
    if model.get_env() is None:
        raise ValueError(
            "This model was loaded without an environment. Pass env to load, or call set_env(env)."
        )
    if np.any(getattr(model.action_space, "start", 0)):
        raise ValueError(
            f"Stable-Baselines3 numbers actions from 0, and {model.action_space} does not. Shift "
            "them with gymnasium.wrappers.TransformAction, for the model and the planner alike."
        )
    return is_masked


def _check_planner(planner: Any, env: TrainingEnv) -> None:
    if not isinstance(planner, BaseAgent):
        raise TypeError(
            f"planner must be one of our agents, such as VI(env).learn(); got {brief(planner)}."
        )
    for name in ("observation_space", "action_space"):
        learned: spaces.Space = getattr(planner, name)
        given = getattr(env.bare, name)
        if not same_space(learned, given):
            raise ValueError(
                f"The planner's {name} is {learned}, but that of the model's environment is "
                f"{given}. Let the planner learn on the same environment, with the same wrappers."
            )
