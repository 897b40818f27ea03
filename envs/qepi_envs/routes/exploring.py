"""The route for any environment with finitely many observations: find them by stepping it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import ModelError, brief, warn_of_model
from qepi_envs.exploring.auditing import audit, copies_serve
from qepi_envs.exploring.counting import count
from qepi_envs.exploring.searching import FIRST_SAMPLES, Search
from qepi_envs.exploring.tally import SECONDS, Effort, Tally, TooManyStates
from qepi_envs.gridding.layout import choose_actions
from qepi_envs.gridding.survey import survey
from qepi_envs.handling.copying import CopyError, private_copy, private_env
from qepi_envs.handling.layers import NORMALISERS, refuse_layers, suspects, time_limit
from qepi_envs.handling.snapshots import Camera, own_global_noise
from qepi_envs.handling.stepping import check_reset, reset, wander
from qepi_envs.handling.trials import STEPS_WITHOUT_LIMIT, Episode, falls_short, means, play_episode
from qepi_envs.mdp.catalogue import leaves
from qepi_envs.mdp.finite import FiniteMDP
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.rough import GAMMA, Rough
from qepi_envs.mdp.store import Store
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan

_ALIASED_STEPS = 10_000  # counting cannot mend hidden state that moves, so it gets few


class NotFinite(ModelError):
    pass


def plan(env: gym.Env, options: Options) -> Plan | None:
    space, could_grid = env.observation_space, False
    if options.kind == "grid":
        return None
    if isinstance(space, spaces.Box) and options.kind != "finite":
        floats = space.dtype is not None and space.dtype.kind == "f"
        if options.grid is not None or (floats and find_builtin(env)):
            return None
        found = survey(env, options)
        could_grid = found.setter is not None
        if floats and not (found.whole.all() or (found.repeats and not could_grid)):
            return None
    elif options.grid is not None:
        raise ValueError("This environment's states are already finite. Leave grid out.")
    try:
        store = explore(env, options)
    except TooManyStates:
        if could_grid:  # too many whole numbers to list, but not to cover
            return None
        raise
    except NotFinite:
        if isinstance(space, spaces.Box) and options.kind != "finite":
            return None
        raise
    return Plan(store.interface, FiniteMDP(store), options=options)


def explore(env: gym.Env, options: Options) -> TableStore:
    refuse_layers(env, NORMALISERS)
    layout = Interface(env.observation_space, env.action_space, *choose_actions(env, options))
    effort = Effort(options.max_states, options.samples)
    with own_global_noise(options.seed), effort.bar:
        own = private_env(env)
        check_reset(own)
        _refuse_continuous_parts(own, layout, time_limit(env))
        try:
            store = _explore(env, _camera(own, share_large=True), layout, options, effort)
        except TooManyStates:
            raise
        except ModelError:  # perhaps a step wrote to shared data; if not, this fails as well
            store = _explore(env, _camera(own, share_large=False), layout, options, effort)
    going_on = store.rows(*np.indices(store.rewards.shape).reshape(2, -1)).sum(axis=1)
    rewards = store.rewards.ravel()[going_on > 0]
    if store.endless and len(rewards) and np.ptp(rewards) == 0:
        warn_of_model(
            "In all the states that were found, every step pays the same and none "
            "terminates, so all policies are equal. A goal may lie behind hidden state"
            f"{suspects(env)}, or beyond the time limit."
        )
    return store


def _camera(env: gym.Env, share_large: bool) -> Camera | gym.Env:
    """Or, for an environment that cannot be copied, that very one."""
    try:
        return Camera(private_copy(env), share_large)
    except CopyError:
        return env


def _explore(
    env: gym.Env, camera: Camera | gym.Env, layout: Interface, options: Options, effort: Effort
) -> TableStore:
    own = camera.env if isinstance(camera, Camera) else camera
    limit, rng = time_limit(env), np.random.default_rng(options.seed)

    def counted(**budget: int) -> Tally:
        tally = Tally(layout, effort)
        reset(own, options.seed)
        _report_time(count(own, tally, limit, options.samples, rng, **budget))
        return tally

    if not (isinstance(camera, Camera) and copies_serve(camera, layout, limit)):
        return _finish(counted(), noisy=True, hidden=False)
    reset(own, options.seed)
    camera.take(own).reseed(options.seed)
    search = Search(camera, Tally(layout, effort), limit)
    search.find_starts(options.samples)
    search.reach(min(FIRST_SAMPLES, options.samples or FIRST_SAMPLES))

    found = audit(search, rng)
    hidden = found.in_motion or found.in_reward
    if hidden and not copies_serve(camera, layout, limit, steps=600):
        return _finish(counted(), noisy=True, hidden=False)  # rare noise, from an unseen generator
    if hidden:
        # It is harmless if the model of first arrivals hopes for the best, and play bears it out.
        first = _finish(search.tally, bool(search.noisy), hidden)
        episodes, short = _try(own, first, limit)
        if short or found.for_the_better:
            if not found.in_motion:  # it only sways rewards, like a dealer's card: the mean will do
                return _finish(counted(), True, hidden)
            _report_hidden_state(env, episodes)
            averaged = _finish(counted(budget=_ALIASED_STEPS), True, hidden)
            better = _mean_return(_try(own, averaged, limit)[0]) > _mean_return(episodes)
            return averaged if better else first
    _report_time(search.sample_all(options.samples) if options.samples else search.settle())
    return _finish(search.tally, bool(search.noisy), hidden)


def _report_hidden_state(env: gym.Env, episodes: list[Episode]) -> None:
    promised, earned = means(episodes)
    warn_of_model(
        f"The environment has hidden state{suspects(env)}: one observation and action lead to "
        f"different places, depending on what came before. A model promised {promised:.3g} from "
        f"the start, and its policy earned {earned:.3g} in real episodes. Put what is missing "
        "into the observation: a policy without memory may be poor."
    )


def _finish(tally: Tally, noisy: bool, hidden: bool) -> TableStore:
    store = tally.model(final=True)
    store.noisy, store.hidden_state = noisy, hidden
    return store


def _try(env: gym.Env, store: Store, limit: int | None) -> tuple[list[Episode], bool]:
    """Some episodes of the model's policy, and whether they fall short of its values."""
    rough, episodes, steps = Rough(store), list[Episode](), 0
    while len(episodes) < 10 or (len(episodes) < 300 and steps < 5000):
        episodes.append(
            play_episode(env, rough, GAMMA, len(episodes), limit or STEPS_WITHOUT_LIMIT)
        )
        steps += len(episodes[-1].observations)
    return episodes, falls_short(episodes, (rough.values.min(), rough.values.max()), store.noisy)


def _mean_return(episodes: list[Episode]) -> float:
    return float(np.mean([episode.total for episode in episodes]))


def _report_time(finished: bool) -> None:
    if not finished:
        warn_of_model(
            f"Sampling stopped after {SECONDS} seconds, so the model may miss rare outcomes. To "
            "take longer, give the agent FiniteMDP.from_env(env, samples=256)."
        )


def _refuse_continuous_parts(env: gym.Env, layout: Interface, limit: int | None) -> None:
    """Say at once what exploring would take most of a minute to find out."""
    space, steps, resets = layout.observation_space, 600, 300
    in_play, at_starts = set[float](), set[float]()
    for observation, _, take in wander(env, layout.actions, steps, limit, np.random.default_rng(0)):
        in_play.update(_fractions(space, observation))
        take()
    for _ in range(resets if in_play else 0):  # steps of one size may only shift a continuous start
        at_starts.update(_fractions(space, reset(env)))
    if len(in_play) > steps / 2 or len(at_starts) >= resets:
        raise NotFinite(
            f"The observations, {brief(space)}, hold continuous numbers, so they cannot be listed. "
            f"For a grid, {_how_to_join(space)}pass the agent the environment itself."
        )


def _how_to_join(space: Any) -> str:
    if isinstance(space, spaces.Box):
        return ""
    if all(isinstance(part, spaces.Box) for part, _ in leaves(space, space)):
        return "join them in one Box with gymnasium.wrappers.FlattenObservation, and "
    # Flattening would spread each Discrete part over several axes.
    return "list their numbers in one Box with gymnasium.wrappers.TransformObservation, and "


def _fractions(space: spaces.Space, observation: Any) -> list[float]:
    try:
        boxes = [np.ravel(v) for s, v in leaves(space, observation) if isinstance(s, spaces.Box)]
        return [x for values in boxes for x in values[values != np.rint(values)].tolist()]
    except (LookupError, TypeError, ValueError):
        return []  # the tally names the observation
