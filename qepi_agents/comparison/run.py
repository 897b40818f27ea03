"""One contestant's run on one seed. All are timed alike: from nothing to the trained model."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.common.view import Access, view_of
from qepi_agents.comparison.contestant import Contestant, Model, ReadyPolicy
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.models import KeptModel
from qepi_agents.comparison.record import Point, RunRecord, versions
from qepi_agents.comparison.scaling import ScaleCheck, is_sb3
from qepi_agents.comparison.warning_log import recorded_warnings
from qepi_agents.evaluation import fairness, rollouts
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.evaluation.sampling import sampling_advantage
from qepi_envs.errors import brief, warn
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.mdp.spaces import same_space
from qepi_envs.simulation.generators import borrowed_generators
from qepi_envs.simulation.runner import Runner
from qepi_envs.simulation.step_counter import StepCounter, counting
from qepi_envs.types import VecEnv

CURVE_EPISODES = 10
_CHECKPOINT_RATIO = 1.6
_FIRST_CHECKPOINT = 1 / 64  # of the steps

Finished = tuple[RunRecord, KeptModel]


@dataclass(frozen=True)
class Job:
    """A policy that is ready has no `seed`. With no `curve_episodes`, there are no checkpoints."""

    env: EnvFactory
    contestant: Contestant | ReadyPolicy
    seed: int | None
    n_episodes: int
    curve_episodes: int = CURVE_EPISODES
    clock: Callable[[], float] = time.perf_counter

    def run(self, on_progress: Callable[[float], None] | None = None) -> Finished:
        """A failure is returned, and not raised. `on_progress` gets the share that is done."""
        with recorded_warnings() as caught:
            try:
                if isinstance(self.contestant, ReadyPolicy):
                    kept, run = KeptModel(self.contestant.policy), self._score(self.contestant)
                else:
                    model, run = self.train(on_progress)
                    kept = _keep(model)
            except Exception as error:  # whatever the user's model or environment may raise
                run, kept = self.failure(error)
        return replace(run, warnings=caught, loader=kept.loader), kept

    def train(self, on_progress: Callable[[float], None] | None = None) -> tuple[Model, RunRecord]:
        contestant = self.contestant
        assert isinstance(contestant, Contestant)
        assert self.seed is not None
        with counting(StepCounter()) as counter:
            env = self.env.for_training()
            judge = _Judge(self)
            model = contestant.make(env, self.seed)
        if not (hasattr(model, "learn") and hasattr(model, "predict")):
            raise TypeError(f"The function must return a model, and returned {brief(model)}.")
        # Such as a teacher's, or those of a GridMDPWrapper that searched for its bounds.
        judge.other_steps = max(0, counter.real_steps - _steps_of(model))
        judge.admit(model, rollouts.own_normaliser(model))
        is_planner = _access_of(model) is not Access.STEPS
        total = contestant.timesteps_for(model)
        due = 2 if is_planner else total * _FIRST_CHECKPOINT

        def callback(*_: Any) -> bool:
            nonlocal due
            if self.curve_episodes and model.num_timesteps >= due and _can_act(model):
                due = model.num_timesteps * _CHECKPOINT_RATIO
                judge.checkpoint()
            if on_progress and not is_planner:
                on_progress(min(1, model.num_timesteps / total))
            return True

        if is_planner:
            model.learn(callback=callback)
            model.q_values  # noqa: B018  # what `predict` needs is a part of the training
        else:
            model.learn(total, callback=callback)
        return model, self._run(**judge.verdict())

    def failure(self, error: BaseException) -> Finished:
        trace = "".join(traceback.format_exception(error))
        return self._run(error=f"{type(error).__name__}: {error}", traceback=trace), KeptModel()

    def _score(self, contestant: ReadyPolicy) -> RunRecord:
        agent = rollouts.as_agent(contestant.policy)
        normaliser, notes = fairness.normaliser_for(agent, self.env.normaliser())
        is_rule = not hasattr(agent, "learn") and not hasattr(agent, "observation_space")
        for note in notes:
            warn(note)
        judge = _Judge(self)
        judge.admit(agent, None if is_rule else normaliser)
        run = self._run(**judge.verdict())
        access = run.access if hasattr(agent, "learn") else ""
        return replace(run, curve=[run.curve[-1]._replace(seconds=0.0)], access=access)

    def _run(self, **outcome: Any) -> RunRecord:
        settings = {}
        if isinstance(self.contestant, Contestant):
            settings = asdict(self.contestant.description)
        return RunRecord(self.contestant.label, self.seed, settings, versions=versions(), **outcome)


class _Judge:
    """Evaluates one model as it learns, each time on a new environment, with the clock stopped."""

    def __init__(self, job: Job) -> None:
        self.other_steps = 0  # of training, that the model's own count leaves out
        self._env = job.env
        self._n_episodes = job.n_episodes
        self._curve_episodes = min(job.curve_episodes or CURVE_EPISODES, job.n_episodes)
        self._clock = job.clock
        self._curve: list[Point] = []
        self._counter = StepCounter()
        self._start = self._clock()

    def admit(self, model: Model, normaliser: VecEnv | None) -> None:
        self._model = model
        self._normaliser = normaliser
        with self._clock_stopped(), closing(self._env.single()) as env:
            _check_spaces(model, env)
            self._scale = ScaleCheck(env.observation_space)

    def checkpoint(self) -> None:
        with self._clock_stopped() as seconds:
            self._note(seconds, self._evaluate(range(self._curve_episodes)))

    def verdict(self) -> dict[str, Any]:
        """The fields of its `RunRecord`."""
        model = self._model
        is_raw = is_sb3(model) and self._normaliser is None
        with self._clock_stopped() as seconds:
            final = self._evaluate(range(self._n_episodes), checks_scale=is_raw)
        self._note(seconds, final)
        finding = sampling_advantage(
            model, final, lambda count: self._evaluate(range(count), deterministic=False)
        )
        if finding:
            warn(finding)
        return {
            "returns": final.returns.tolist(),
            "lengths": final.lengths.tolist(),
            "terminated": final.terminated,
            "curve": self._curve,
            "access": str(_access_of(model)),
            "evaluation_steps": self._counter.real_steps,
            "normalized": is_sb3(model) and not is_raw,
            "badly_scaled": self._scale.faults() if is_raw else [],
        }

    def _note(self, seconds: float, result: Evaluation) -> None:
        mean = float(result.returns[: self._curve_episodes].mean())
        self._curve.append(Point(_steps_of(self._model) + self.other_steps, seconds, mean))

    def _evaluate(
        self, seeds: range, deterministic: bool = True, checks_scale: bool = False
    ) -> Evaluation:
        with (
            closing(self._env.single()) as env,
            borrowed_generators(env, 0),
            counting(self._counter),
        ):
            episodes = rollouts.run_episodes(
                self._model, Runner(env), seeds, None, self._normaliser, deterministic
            )
            result = rollouts.summarise(
                self._scale.watching(episodes) if checks_scale else episodes
            )
        if not np.isfinite(result.returns).all():
            raise ValueError(f"An episode's return is {result.mean}. Check the rewards.")
        return result

    @contextmanager
    def _clock_stopped(self) -> Iterator[float]:
        seconds = self._clock() - self._start
        yield seconds
        self._start = self._clock() - seconds


def _steps_of(model: Model) -> int:
    view = view_of(model)
    return view.real_steps if view else int(getattr(model, "num_timesteps", 0))


def _access_of(model: Model) -> Access:
    view = view_of(model)
    return view.access if view else Access.STEPS


def _can_act(model: Model) -> bool:
    view = view_of(model)
    return view is None or view.has_learned


def _check_spaces(model: Model, env: gym.Env) -> None:
    # Stable-Baselines3 moves the channels of an image, and `predict` takes either order.
    has_image = any(map(rollouts.is_image, leaf_spaces(env.observation_space)))
    for name in ("action_space",) if has_image else ("action_space", "observation_space"):
        given = getattr(env, name)
        if not same_space(getattr(model, name, given), given):
            raise ValueError(
                f"The model's {name} is {getattr(model, name)}, but all are evaluated on {given}. "
                "Put any wrapper that changes it around the env that you pass to compare."
            )


def _keep(model: Model) -> KeptModel:
    """A model's vector environment is closed, since it may hold worker processes."""
    kept = KeptModel.of(model)
    if view_of(model) is None and getattr(model, "env", None) is not None:
        model.env.close()
    return kept
