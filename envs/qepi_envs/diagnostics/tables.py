"""Holds a table `P` against real steps."""

import itertools
from typing import Any

import numpy as np

from qepi_envs.mdp.listing import Listing
from qepi_envs.simulation.game import Game

_CHECKED_STEPS = 5000


def steps_are_listed(game: Game, listing: Listing, may_jump: bool) -> bool:
    """Toy-text environments keep their state in `s`, which lets the check reach every state."""
    bare: Any = game.env.unwrapped
    pairs, rng = [pair for pair, entries in listing.items() if entries], np.random.default_rng(0)
    by_state = itertools.groupby(pairs, lambda pair: pair[0])
    legal = {state: [action for _, action in group] for state, group in by_state}
    game.reset()
    may_jump &= np.array_equal(getattr(bare, "s", ()), game.observation)
    for index in np.resize(rng.permutation(len(pairs)), min(_CHECKED_STEPS, 50 * len(pairs))):
        if game.over or int(game.observation) not in legal:
            game.reset()
        if may_jump:
            state, action = pairs[index]
            bare.s = game.observation = state
        elif (state := int(game.observation)) in legal:
            allowed = [action for action in legal[state] if game.allows(action)] or legal[state]
            action = allowed[rng.integers(len(allowed))]
        else:
            continue
        reward, timed_out = game.step(np.int64(action)), game.over and not game.ended
        if not any(
            (
                successor == game.observation
                and chance > 0
                and abs(paid - reward) <= 1e-6 * abs(paid)
            )
            and (ends == game.ended or timed_out)
            for chance, successor, paid, ends in listing[state, action]
        ):
            return False
    return True
