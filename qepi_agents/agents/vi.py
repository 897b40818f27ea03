"""Value iteration, and backward induction for a finite horizon."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Never

import numpy as np

from qepi_agents import storage
from qepi_agents.agents.planner import Planner, Steps
from qepi_agents.agents.predictor import HorizonPredictor, Predictor
from qepi_agents.bellman import modified
from qepi_agents.bellman.backup import magnitude
from qepi_agents.bellman.induction import Induction, values_after
from qepi_agents.bellman.sweeps import sweep_in_place, sweep_until_converged
from qepi_agents.bellman.tolerance import ROUNDING
from qepi_envs.errors import check_integer, require_memory
from qepi_envs.mdp.store import Store

_SWEEPS_IN_PLACE = 24  # full ones, before modified policy iteration takes over


class VI(Planner):
    """Value iteration: V(s) <- max_a [r(s, a) + gamma E V(s')], the paper's equation 1.

    Values start at a lower bound and are swept in place, skipping states whose inputs have not
    changed. Where that is slow, or no episode ends, modified policy iteration takes over.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        horizon: Plan for this many steps, by backward induction. `gamma` may then be 1; with
            `gamma=1` it is the environment's time limit unless given.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.

    >>> agent = VI("MountainCar-v0", grid=64).learn()
    >>> agent.converged, agent.predict([-0.5, 0.03])
    (True, (np.int64(2), None))
    """

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: Any = None,
        *,
        grid: int | Sequence[int] | None = None,
        repeat: int = 1,
        gamma: float | None = None,
        tol: float | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        self._horizon = None if horizon is None else check_integer("horizon", horizon)
        self._induction: Induction | None = None
        self._induction_of: Store | None = None  # the model that it is known to belong to
        # With a horizon, there is a table for every step.
        resolution = "coarse" if horizon is not None or gamma == 1 else "fine"
        super().__init__(env, resolution, grid, repeat, gamma, tol, seed, verbose, tensorboard_log)

    def _steps(self) -> Steps:
        for updated, change in self._sweeps() if self._horizon is None else self._stages():
            yield {"largest_change": change, "states_updated": updated}

    def _sweeps(self) -> Iterator[tuple[int, float]]:
        """Yields the states that each step updated, and its largest change."""
        values = self._values
        problem = self._arrays, self._discount, values, self._tolerance
        is_slow = not self._store.can_end
        if (
            not is_slow
        ):  # values flow back from the ends of episodes, and a few sweeps may do it all
            total = 0
            for updated, change in sweep_in_place(*problem, len(self.history)):
                yield updated, change
                total += updated
                is_slow = total > _SWEEPS_IN_PLACE * len(values)
                if is_slow:
                    break
        if is_slow:
            yield from self._modified_policy_iteration()
        if not self._is_within_tolerance():
            yield from sweep_until_converged(*problem)

    def _modified_policy_iteration(self) -> Iterator[tuple[int, float]]:
        values = self._values
        largest = yield from modified.iterate(
            self._arrays, self._discount, values, not self._store.can_end, self._tolerance.most
        )
        if largest is not None and largest <= self._tolerance.at(values.min(keepdims=True))[0]:
            self._derived.residual = largest, True  # it is known, so spare the pass
        else:
            self._lower_to_safe_values()

    # The rest is for a finite horizon, where the policy depends on the steps that are left.

    def _stages(self) -> Iterator[tuple[int, float]]:
        """Backward induction: each stage plans for one more step."""
        if self._drift() > self._rounding_error():  # the model or the discount is another
            self._start()
        induction = self._induction
        assert induction is not None
        while induction.stages < len(induction.scores):
            induction.advance(self._arrays, self.gamma)
            before = self._values
            self._learned_values = induction.q.max(axis=1)
            yield len(before), magnitude(self._values - before)

    def _drift(self) -> float:
        """How far the values are from those that this model gives for as many stages."""
        assert self._induction is not None
        if self._induction_of is self._store:
            return 0.0
        return magnitude(
            values_after(self._arrays, self.gamma, self._induction.stages) - self._values
        )

    def _check_gamma(self, gamma: float) -> None:
        if self._task.discretizer.repeat > 1 and (self._horizon or gamma == 1):
            raise ValueError(
                "repeat does not work with a horizon, or with gamma=1, since a plan for the steps "
                "that are left needs each of them. Leave one of the two out."
            )
        if gamma != 1:
            super()._check_gamma(gamma)
            return
        self._horizon = self._horizon or self._task.origin.max_episode_steps
        if self._horizon is None:
            raise ValueError(
                "With gamma=1, values can grow for ever, and this environment has no time limit. "
                "Give horizon=, the number of steps to plan for, or a gamma below 1."
            )

    def _require_memory(self, for_model: int) -> None:
        if self._horizon is not None:
            discretizer = self._task.discretizer
            pairs = math.prod(discretizer.shape) * len(discretizer.actions)
            require_memory(
                for_model + pairs * (4 * self._horizon + 48),
                f"A table of {self._horizon:,} steps x {pairs:,} states and actions",
                "Use a smaller horizon or grid, or no horizon and a gamma below 1.",
            )
        super()._require_memory(for_model)

    def _start(self) -> None:
        if self._horizon is None:
            super()._start()
            return
        self._induction = Induction.start(self._horizon, *self.mdp.rewards.shape)
        self._induction_of = self._store
        self._learned_values = np.zeros(self.mdp.n_states)

    def _steps_expected(self) -> int:
        return self._horizon or super()._steps_expected()

    def _rounding_error(self) -> float:
        if self._horizon is None:
            return super()._rounding_error()
        return ROUNDING * self._horizon * magnitude(self._values)

    def _at_float_limit(self) -> bool:
        return self._horizon is None and super()._at_float_limit()

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        return super()._find_q(values) if self._induction is None else self._induction.q

    def _find_error_bound(self) -> float:
        if self._induction is None:
            return super()._find_error_bound()
        is_finished = self._induction.stages == self._horizon
        return self._drift() + self._rounding_error() if is_finished else math.inf

    def _is_within_tolerance(self) -> bool:
        if self._induction is None:
            return super()._is_within_tolerance()
        return self.error_bound <= 2 * self._rounding_error()

    def _make_predictor(self) -> Predictor:
        if self._induction is None or not self._induction.stages:
            return super()._make_predictor()
        stages = self._induction.scores[: self._induction.stages]
        return HorizonPredictor(self._task.discretizer, stages, len(self._induction.scores))

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        super()._renumber(earlier, reached)
        old = self._induction
        if old is not None:
            self._induction = Induction(
                old.scores[:, earlier], self._q, old.durations[earlier], old.stages
            )

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"horizon": self._horizon} if self._horizon else {})

    def _parameters(self) -> dict[str, np.ndarray]:
        induction = self._induction
        if induction is None:
            return super()._parameters()
        scores = induction.scores[: induction.stages]
        return super()._parameters() | {"scores": scores, "durations": induction.durations}

    def _restore(self, saved: storage.Saved) -> None:
        if saved.arrays and self._horizon != saved.options.get("horizon"):
            raise ValueError(
                "horizon cannot be changed, since the tables fix it. Make a new agent."
            )
        super()._restore(saved)

    def _use_tables(self, tables: dict[str, np.ndarray]) -> None:
        super()._use_tables(tables)
        self._induction = None
        self._induction_of = None
        if self._horizon is not None and tables:
            q = tables["q_values"]
            scores = tables["scores"]
            stages = len(scores)
            if stages < self._horizon:
                scores = np.resize(scores, (self._horizon, *q.shape))
            self._induction = Induction(scores, q, tables["durations"], stages)
