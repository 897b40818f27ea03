"""`simplify`: checks its input, runs the search, and judges the tree on fresh episodes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from qepi_agents.evaluation import fairness, rollouts
from qepi_agents.evaluation.naming import observation_names
from qepi_agents.evaluation.own_env import episode_cap, name_episodes, own_env, require_plan
from qepi_agents.evaluation.result import figure
from qepi_agents.planning.plan import Plan
from qepi_agents.trees.nodes import Node
from qepi_agents.trees.playing import choose_player
from qepi_agents.trees.search import TreeSearch
from qepi_agents.trees.tree import DecisionTree, TreePolicy
from qepi_envs.errors import brief, check_integer, warn
from qepi_envs.mdp.discretizer import Discretizer
from qepi_envs.mdp.observations import flat_bounds, is_float_box
from qepi_envs.mdp.places import places_of
from qepi_envs.simulation.evaluator import Paired, returns_of
from qepi_envs.simulation.runner import Episode, Runner
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.task import Task
from qepi_envs.types import EnvLike, Predicts

_FRESH_EPISODES = 100
_SHORTFALL = 0.1  # that is warned of, as a share of the rewards at stake
_LOOKS_UP_TO = 32  # leaves, or twice as many as were allowed, for a tree that would do
_MOST_NUMBERS = 256  # in an observation


def simplify(
    planner: Predicts,
    env: EnvLike | None = None,
    *,
    max_leaves: int = 8,
    names: Sequence[str] | None = None,
    seed: int = 0,
) -> DecisionTree:
    """A small decision tree that earns about what the planner does. Print it to see its rules.

    It warns if the tree falls clearly short, and says how many leaves would do. The method is
    VIPER's (Bastani, Pu and Solar-Lezama, arXiv:1805.08328).

    Args:
        planner: A VI, SoftVI, PI or QEPI agent that has learned, or a Dyna that plans with one.
        env: Where to run the episodes, as for `evaluate`. They take over 100,000 steps. By default,
            a copy of the planner's environment, which for a Dyna is the learned one.
        max_leaves: The most rules. It uses fewer if they do as well.
        names: One for each number in an observation. A Dict's come by sorted key.
        seed: Seeds the search. The tree's `evaluation` resets episode i with `seed + i`.
    """
    plan = _check_planner(planner)
    max_leaves = check_integer("max_leaves", max_leaves)
    fresh = rollouts.episode_seeds(_FRESH_EPISODES, seed)
    names = _check_names(names, plan)
    with _opened(plan, env) as (runner, cap):
        fairness.check_planner(planner, runner.env)
        runner.reset(fresh.start)
        has_masks = bool(plan.q.min() == -np.inf) or runner.action_mask() is not None
        rounded = replace(plan.discretizer, actions=_rounded_actions(plan.discretizer))
        task = Task(rounded, plan.task.origin)

        def play(root: Node | None, seeds: Sequence[int]) -> list[Episode]:
            policy = planner if root is None else TreePolicy(root, task, has_masks)
            return list(rollouts.run_episodes(policy, runner, seeds, cap))

        search = TreeSearch(choose_player(play, plan, runner, cap, fresh.stop), fresh.stop)
        root = search.best(max_leaves)
        of_tree, of_planner = play(root, fresh), play(None, fresh)
        evaluations = rollouts.summarise(of_tree), rollouts.summarise(of_planner)
        where = name_episodes([*of_tree, *of_planner], runner.env)
        if _falls_short(of_tree, of_planner):
            earned, possible = (figure(each.mean) for each in evaluations)
            warn(
                f"The tree falls short: it earns {earned}, and the planner {possible}, on {where}. "
                + _advice(search, max_leaves, lambda larger: play(larger, fresh), of_planner)
            )
    return DecisionTree(root, task, has_masks, names, *evaluations, where)


def _check_planner(planner: object) -> Plan:
    plan = require_plan(planner, "simplify")
    space = plan.predictor.discretizer.observation_space
    if flat_bounds(space) is None or len(places_of(space)) > _MOST_NUMBERS:
        raise ValueError(
            f"A tree's rules compare up to {_MOST_NUMBERS} numbers, and the observations are "
            f"{brief(space)}. Show the few numbers that matter, with an ObservationWrapper."
        )
    return plan


def _check_names(names: Sequence[str] | None, plan: Plan) -> tuple[str, ...]:
    default = observation_names(plan.task)
    if names is None:
        return default
    is_listed = isinstance(names, Sequence | np.ndarray) and not isinstance(names, str)
    given = tuple(names) if is_listed else ()
    is_text = all(isinstance(name, str) and name.strip() for name in given)
    if not (is_text and len(given) == len(set(given)) == len(default)):
        raise ValueError(
            f"names must list {len(default)} different string(s), one for each number in an "
            f"observation, in place of {list(default)}; got {brief(names)}."
        )
    return tuple(map(str, given))


@contextmanager
def _opened(plan: Plan, env: EnvLike | None) -> Iterator[tuple[Runner, int]]:
    """What runs the episodes, and the steps at which they are cut."""
    actions = plan.discretizer.actions
    if env is not None:
        with rollouts.opened(env) as given:
            yield Runner(given, len(actions)), episode_cap(plan, given)
    elif (own := own_env(plan.task)) is not None:
        with Simulator.open(own, actions) as simulator:
            yield simulator, episode_cap(plan, own)
    else:
        raise ValueError(
            "Episodes choose the tree, and this planner has no environment to copy. Pass env."
        )


def _rounded_actions(discretizer: Discretizer) -> np.ndarray:
    """Continuous ones to about a thousandth of their range, where that stays within the space."""
    actions, space = discretizer.actions, discretizer.action_space
    if not is_float_box(space):
        return actions
    spans = np.ptp(actions.astype(float), axis=0)
    units = 10 ** np.floor(np.log10(np.where(spans > 0, spans, 1e-6) / 200))
    rounded = np.rint(actions / units) / (1 / units)
    inside = (space.low <= rounded) & (rounded <= space.high)
    return np.where(inside, rounded, actions).astype(actions.dtype)


def _is_near(of_tree: list[Episode], of_planner: list[Episode]) -> bool:
    at_stake = float(np.mean([episode.at_stake for episode in of_planner]))
    return Paired(returns_of(of_tree), returns_of(of_planner)).gain <= _SHORTFALL * at_stake


def _falls_short(of_tree: list[Episode], of_planner: list[Episode]) -> bool:
    """By a large gap, which chance does not explain."""
    pair = Paired(returns_of(of_tree), returns_of(of_planner))
    return pair.gain > pair.margin() and not _is_near(of_tree, of_planner)


def _advice(
    search: TreeSearch,
    max_leaves: int,
    play: Callable[[Node], list[Episode]],
    of_planner: list[Episode],
) -> str:
    most = max(_LOOKS_UP_TO, 2 * max_leaves)
    tried = {search.best(max_leaves)}
    while (size := search.next_size) <= most:
        root = search.best(size)
        if root in tried or search.shortfall > 1.5 * _SHORTFALL:  # spare the fresh episodes
            continue
        if _is_near(episodes := play(root), of_planner):
            earned = figure(returns_of(episodes).mean())
            return f"{size} leaves would do: with max_leaves={size} it earns {earned}."
        tried.add(root)
    return (
        f"No tree of up to {most} leaves was found that would do. Raise max_leaves further, show "
        "what matters as numbers of the observation, or keep the planner."
    )
