"""How Dyna plans: with which agent, at what discount, and for how long."""

import inspect
import json
import warnings
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.agents.approx_pi import ApproxPI
from qepi_agents.agents.approx_qepi import ApproxQEPI
from qepi_agents.agents.pi import PI
from qepi_agents.agents.planner import Planner, solve
from qepi_agents.agents.qepi import QEPI
from qepi_agents.agents.soft_vi import SoftVI
from qepi_agents.agents.vi import VI
from qepi_agents.common.base import BaseAgent, from_saved
from qepi_agents.common.stepping import learn_quietly
from qepi_agents.common.view import plan_of
from qepi_agents.errors import ConvergenceWarning, SamplerError
from qepi_agents.linear.convergence import ADVICE
from qepi_agents.samplers.choice import UNSAVED, SamplerChoice, is_paid
from qepi_envs.errors import ModelError, brief, warn
from qepi_envs.learned.checks import imagine_from_starts
from qepi_envs.learned.counts import CountModel, count_actions
from qepi_envs.learned.env import LearnedEnv, fit_of
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.imagination import Imagination
from qepi_envs.learned.log import Log
from qepi_envs.learned.model import Stance
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.types import Action, Observation

PlannerLike: TypeAlias = type[BaseAgent] | partial

_CLASSES = {kind.__name__: kind for kind in (VI, SoftVI, PI, QEPI, ApproxPI, ApproxQEPI)}
_CONTESTED_AXES = 4  # where a grid is coarse, and yet may beat ApproxPI
_MOST_GRID_ACTIONS = 64
_OF_GRIDS = {"grid", "repeat"}
_GAMMA = 0.99
# The first sees further, but can run away from a policy that lets the state drift off.
_APPROX_GAMMAS = 0.98, 0.9
_RESIDUAL = 1e-4  # in typical rewards. The model is no more exact than that.
_DRAFT_RESIDUAL = 1e-3
_IMAGINED_PER_STEP = 20  # for ApproxPI: steps in the model in one plan, for each real step
_IMAGINED_RANGE = 10_000, 60_000


class Cadence(NamedTuple):
    growth: float  # of the log, before the next plan. The cheaper a plan, the sooner.
    exploring: float  # the share of a run that seeks the unknown


class Planning:
    """Planners start afresh in each model. ApproxPI goes on from its best last policy."""

    def __init__(
        self,
        planner: PlannerLike | None,
        gamma: float | None,
        observation_space: spaces.Space,
        action_space: spaces.Space,
    ) -> None:
        self.gamma = gamma
        self._kind: Any = planner.func if isinstance(planner, partial) else planner
        self._options = dict(planner.keywords) if isinstance(planner, partial) else {}
        self._n_actions = count_actions(action_space)
        self._approximate: ApproxPI | None = None
        if self._kind is not None:
            _check_planner(planner, self._kind, self._options, gamma)
            _check_task(self._kind, self._options, observation_space, self._n_actions)

    def plan(self, env: LearnedEnv, rng: np.random.Generator) -> BaseAgent:
        """The trained agent. Where several might win, episodes in the model choose."""
        fit = fit_of(env)
        agents = [
            self._train(self._make(kind, gamma, env, rng), fit)
            for kind in self._kinds(fit)
            for gamma in self._gammas(kind, fit)
        ]
        if self._approximate and isinstance(agents[-1], ApproxPI):  # training can spoil a policy
            agents.append(self._approximate)
        if len(agents) > 1:
            agents.sort(key=partial(_imagined_return, env), reverse=True)
        self._approximate = next((x for x in agents if isinstance(x, ApproxPI)), self._approximate)
        return agents[0]

    def _kinds(self, fit: Fit) -> list[type]:
        if self._kind is not None:
            return [self._kind]
        if isinstance(fit.model, CountModel):
            return [VI]
        axes = len(fit.model.coordinates.low)
        if axes > _CONTESTED_AXES or self._n_actions > _MOST_GRID_ACTIONS:
            return [ApproxPI]
        is_contested = axes == _CONTESTED_AXES and fit.stance is not Stance.OPTIMISTIC
        return [VI, ApproxPI] if is_contested else [VI]

    def _gammas(self, kind: type, fit: Fit) -> tuple[float, ...]:
        given = self._options.get("gamma") if self.gamma is None else self.gamma
        if given is not None:
            return (given,)
        if issubclass(kind, ApproxPI):
            return _APPROX_GAMMAS
        return (_GAMMA if fit.is_draft else _last_gamma(fit.log),)

    def _make(self, kind: Any, gamma: float, env: LearnedEnv, rng: np.random.Generator) -> Any:
        fit = fit_of(env)
        given = {name: value for name, value in self._options.items() if value is not None}
        options = {"gamma": gamma, "seed": int(rng.integers(2**31))} | given
        if issubclass(kind, ApproxPI):
            agent = kind(Imagination(fit), **options)
            if self._approximate and (arrays := self._approximate.get_parameters())["policy"]:
                agent.set_parameters(arrays)
            return agent
        if isinstance(fit.model, CountModel):  # the numbers of a Box may turn out to be few
            options = {name: options[name] for name in options.keys() - _OF_GRIDS}
        residual = (_DRAFT_RESIDUAL if fit.is_draft else _RESIDUAL) * fit.log.typical_reward
        return kind(env, **{"tol": residual / (1 - gamma)} | options)

    def _train(self, agent: Any, fit: Fit) -> BaseAgent:
        if isinstance(agent, ApproxPI):
            steps = int(np.clip(_IMAGINED_PER_STEP * len(fit.log), *_IMAGINED_RANGE))
            shortfalls = learn_quietly(agent, steps if fit.is_draft else 2 * steps)
            # It began from its last policy, so only a sampler's faults are news.
            for text in shortfalls:
                if not (fit.is_draft or text.endswith(ADVICE)):
                    warn(f"{type(agent).__name__} {text}", ConvergenceWarning)
        elif fit.is_draft:  # a plan that stops short still explores
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                solve(agent)
        else:
            solve(agent)
        return agent

    def adopt(self, env: LearnedEnv, arrays: Any, rng: np.random.Generator) -> BaseAgent:
        """An agent with the arrays of one that planned in this model."""
        fit = fit_of(env)
        kind = self._kinds(fit)[0 if "q_values" in arrays else -1]
        agent = self._make(kind, self._gammas(kind, fit)[0], env, rng)
        agent.set_parameters({"policy": arrays})
        self._approximate = agent if isinstance(agent, ApproxPI) else None
        return agent

    def cadence(self, fit: Fit) -> Cadence:
        kind = self._kinds(fit)[0]
        if not issubclass(kind, Planner):
            return Cadence(growth=0.5, exploring=0)  # many axes have no end of unknown places
        cost = 2 if issubclass(kind, QEPI) else 1
        if isinstance(fit.model, CountModel):  # they say nothing of what was not tried
            return Cadence(growth=0.05 * cost, exploring=0.85)
        # A plan heads for one unknown place and stays there, so a search needs more of them.
        return Cadence(growth=(0.25 if fit.log.has_signal else 0.1) * cost, exploring=0.45)

    def knows_masks(self, fit: Fit, agent: BaseAgent) -> bool:
        """Whether the agent keeps to the masks without being given them."""
        return isinstance(fit.model, CountModel) and plan_of(agent) is not None

    # Files

    def recipe(self) -> dict[str, Any] | None:
        """The user's `planner`, as JSON. A subclass counts as the agent that it extends."""
        if self._kind is None:
            return None
        name = next(base.__name__ for base in self._kind.__mro__ if base in _CLASSES.values())
        known = _option_names(_CLASSES[name]) - {"executor", "policy", "device", "tensorboard_log"}
        options = {key: value for key, value in self._options.items() if key in known}
        if "sampler" in known:
            sampler = options.get("sampler", "sa")
            options |= SamplerChoice(sampler, options.get("sampler_kwargs")).to_save()
        text = json.dumps(options, default=lambda array: np.asarray(array).tolist())
        return {"algorithm": name, "options": json.loads(text)}

    def resume(self, recipe: dict[str, Any] | None, agent: BaseAgent | None) -> None:
        """Go on from a saved agent, unless `load` was given another planner."""
        if self._kind is not None:
            return
        if recipe is not None:
            self._kind, self._options = _CLASSES[recipe["algorithm"]], recipe["options"]
        if isinstance(agent, ApproxPI):
            self._approximate = agent

    def require_sampler(self) -> None:
        """Before any real step is taken."""
        _refuse_paid(self._kind, self._options)
        if self._options.get("sampler") == UNSAVED:
            raise SamplerError(
                "This agent's planner used a sampler object, or options, that a file cannot store. "
                "To go on learning, load it with load(path, env, planner=partial(...))."
            )


def restore(saved: storage.Saved) -> BaseAgent:
    return from_saved(_CLASSES[saved.algorithm], saved)


def act(
    agent: BaseAgent,
    observations: Observation,
    masks: np.ndarray | None,
    deterministic: bool,
    quietly: bool = False,
) -> Action:
    """`quietly` is for Dyna's own steps, where an observation that the plan lacks is no fault."""
    masks = None if masks is None or masks.all() else masks
    if quietly and (plan := plan_of(agent)):
        return plan.predictor.quietly(observations, 0, masks)
    return agent.predict(observations, deterministic=deterministic, action_masks=masks)[0]


def policy_of(agent: BaseAgent, deterministic: bool = True) -> Any:
    """As episodes in the model take it."""
    return lambda observations, _: act(agent, observations, None, deterministic, quietly=True)


def _imagined_return(env: LearnedEnv, agent: BaseAgent) -> float:
    return imagine_from_starts(fit_of(env), policy_of(agent), env.max_episode_steps).returns.mean()


def _last_gamma(log: Log) -> float:
    """Where only the end pays, a discount would trade the costs on the way for haste.

    Where other steps pay too, a high one would have the plan run in circles after model errors.
    """
    last, others = log.rewards[log.terminations], log.rewards[~log.terminations]
    if not last.max(initial=0) > others.max(initial=0) == 0:
        return _GAMMA
    return float(np.clip(1 - 0.1 / log.episode_lengths.max(), _GAMMA, 0.9999))


def _option_names(kind: type) -> set[str]:
    parameters = inspect.signature(kind).parameters.values()
    return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}


def _check_planner(given: Any, kind: Any, options: dict[str, Any], gamma: float | None) -> None:
    if not (isinstance(kind, type) and issubclass(kind, Planner | ApproxPI)):
        raise TypeError(
            f"planner must be one of the classes {', '.join(_CLASSES)}, or a functools.partial of "
            f"one; got {brief(given)}."
        )
    if getattr(given, "args", ()):
        raise TypeError("Dyna gives the planner its environment. Give its options by keyword.")
    if kind in _CLASSES.values() and (unknown := sorted(options.keys() - _option_names(kind))):
        raise TypeError(f"The planner, {kind.__name__}, has no option {unknown[0]!r}.")
    if options.get("horizon") is not None or options.get("gamma") == 1:
        raise ValueError(
            "Dyna cannot plan with a horizon, or with gamma=1. Leave that out, and plan afterwards "
            "with VI(agent.learned_env, horizon=...)."
        )
    if gamma is not None and options.get("gamma", gamma) != gamma:
        raise ValueError("gamma is given twice, to Dyna and to its planner. Leave one out.")
    _refuse_paid(kind, options)


def _refuse_paid(kind: Any, options: dict[str, Any]) -> None:
    if is_paid(options.get("sampler"), options.get("sampler_kwargs")):
        name = "ApproxQEPI" if issubclass(kind, ApproxPI) else "QEPI"
        raise ValueError(
            "Dyna plans a dozen times or more, so it never uses a paid sampler. Learn with a free "
            f"planner, and then pay for one plan: {name}(agent.learned_env, sampler=...).learn()."
        )


def _check_task(
    kind: Any, options: dict[str, Any], observation_space: spaces.Space, n_actions: float
) -> None:
    """Refuse now what the first plan would refuse, as far as the spaces tell."""
    if not issubclass(kind, Planner):
        return
    if n_actions == np.inf:
        raise ModelError(
            f"{kind.__name__} tries every action, and these are unbounded or too many. Leave "
            "planner out, or use planner=ApproxPI."
        )
    has_box = any(isinstance(part, spaces.Box) for part in leaf_spaces(observation_space))
    if not has_box and (issubclass(kind, SoftVI) or options.keys() & _OF_GRIDS):
        raise ModelError(
            "This planner needs a grid, and the observations are finitely many. Use VI, PI or "
            "QEPI, without grid or repeat."
        )
