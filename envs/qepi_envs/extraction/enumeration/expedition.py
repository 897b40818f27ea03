"""One exploration: by snapshots where they serve and observations hide nothing, else by play."""

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.auditing import Aliasing, audit, is_deterministic, snapshots_serve
from qepi_envs.diagnostics.episodes import Court, Greedy, Shortfall, promises
from qepi_envs.diagnostics.findings import OfModel
from qepi_envs.diagnostics.samples import check_samples
from qepi_envs.extraction.enumeration import counting
from qepi_envs.extraction.enumeration.effort import Effort
from qepi_envs.extraction.enumeration.searching import FIRST_SAMPLES, Search
from qepi_envs.extraction.enumeration.tally import Tally
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.rough import Rough
from qepi_envs.options import Options
from qepi_envs.simulation.clocks import find_clock
from qepi_envs.simulation.constants import Constants, Unfaithful
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.game import Clock, Game, sandbox
from qepi_envs.simulation.layers import suspects
from qepi_envs.simulation.snapshots import Camera, Copier, Opaque, Rewinder

_RESTARTS = 8  # for things that seemed constant, before nothing is shared
_ALIASED_STEPS = 10_000  # counting cannot mend hidden state that moves, so it gets few


def explore(env: gym.Env, layout: Interface, clock: Clock, options: Options) -> Built:
    with sandbox(env, options.seed) as own, Effort(options.max_states, options.samples) as effort:
        return _Expedition(Game(own, layout.actions, clock), layout, options, effort).run()


class _Expedition:
    def __init__(self, game: Game, layout: Interface, options: Options, effort: Effort) -> None:
        self._game, self._layout, self._options, self._effort = game, layout, options, effort

    def run(self) -> Built:
        env, restarts = self._game.env, 0
        constants, cameras = Constants(env), [Rewinder, Copier]
        while cameras:
            try:
                with constants.locked():
                    camera = cameras[0](env, constants)
                    if snapshots_serve(camera, self._game):
                        return self._search(camera)
                del cameras[0]
            except (Opaque, CopyError):
                del cameras[0]
            except Unfaithful:
                if (restarts := restarts + 1) == _RESTARTS:
                    constants.give_up()
        return self._play()

    def _play(self) -> Built:
        tally = self._count(counting.STEPS)
        # With no noise to explain them, two results of one step show state that no copy holds.
        hidden = bool(tally.varied().any()) and is_deterministic(self._game)
        if hidden and self._finds_a_clock(tally):
            return self._play()
        return self._finish(tally, noisy=not hidden, hidden=hidden, told=hidden)

    def _search(self, camera: Camera) -> Built:
        samples, tally = self._options.samples, Tally(self._layout, self._effort)
        search = Search(camera, self._game, tally, self._options.seed)
        search.find_starts(samples)
        search.reach(min(FIRST_SAMPLES, samples or FIRST_SAMPLES))
        aliasing = audit(search, self._game)
        camera.constants.review()
        if hidden := aliasing.in_motion or aliasing.in_reward:
            if not snapshots_serve(camera, self._game, steps=600):  # only rarely, then
                raise Opaque
            if aliasing.in_motion and self._finds_a_clock(tally):
                return self._search(camera)
            if (built := self._despite_aliasing(search, aliasing)) is not None:
                return built
        if samples:
            search.sample_all(samples)
        else:
            search.settle()
        camera.constants.review()
        return self._finish(tally, bool(search.noisy), hidden)

    def _finds_a_clock(self, tally: Tally) -> bool:
        """Random play may seldom live to see the time limit. A policy that seeks no end does."""
        game, store = self._game, tally.model()
        if game.clock.own < np.inf or not tally.has_ends:
            return False
        lasting = Rough(store, rewards=np.where(store.rewards > -np.inf, 1.0, -np.inf))
        found = find_clock(game.env, game.actions, Greedy(store.interface, [lasting.q]).act)
        game.clock = found._replace(limit=game.clock.limit)
        return found.own < np.inf

    def _despite_aliasing(self, search: Search, aliasing: Aliasing) -> Built | None:
        """None if it is harmless: the model of first arrivals hopes for the best, and rightly."""
        first = self._finish(search.tally, bool(search.noisy), hidden=True, told=True)
        tried = self._try(first)
        if not (tried.is_clear or aliasing.for_the_better):
            return None
        if not aliasing.in_motion and not is_deterministic(self._game):
            # It only sways rewards, like a dealer's card. The mean will do.
            quick = search if isinstance(search.camera, Rewinder) else None
            return self._finish(self._count(counting.STEPS, quick), noisy=True, hidden=True)
        averaged = self._finish(self._count(_ALIASED_STEPS), True, hidden=True, told=True)
        return averaged if self._try(averaged).earned > tried.earned else first

    def _count(self, budget: int, search: Search | None = None) -> Tally:
        tally, options = Tally(self._layout, self._effort), self._options
        counting.count(self._game, tally, options.samples, options.seed, budget, search)
        return tally

    def _try(self, built: Built) -> Shortfall:
        store, rough, assumed = built.store, Rough(built.store), built.assumed
        court = Court(self._game.env, store.interface, self._game.clock)
        policy = Greedy(store.interface, [rough.q])
        court.play(policy, 10)
        court.left = 3000
        episodes = court.play(policy, 300)
        promised, prize = promises(store, policy, episodes, court.length), assumed.prize
        return Shortfall.of(
            promised, episodes, np.ptp(rough.values), prize if assumed.noisy else None
        )

    def _finish(self, tally: Tally, noisy: bool, hidden: bool, told: bool = False) -> Built:
        rewards, counts = np.array(tally.rewards), tally.per_pair(tally.counts)
        findings, layers = [], suspects(self._game.env)
        if told:
            findings.append(OfModel.HIDDEN_STATE(suspects=layers))
        elif tally.is_endless and np.ptp(rewards) == 0 and (counts > 0).sum(axis=1).max() > 1:
            findings.append(OfModel.AIMLESS(suspects=layers))
        elif noisy:
            rough, starts = Rough(tally.model()), np.array(tally.starts, float)
            sizes = tally.means(np.abs(rewards))
            findings += check_samples(rough, tally.errors(rough), sizes, counts, starts)
        facts = self._game.clock, self._effort.done, noisy, np.ptp(rewards), hidden
        return Built(tally.model(final=True), Assumed(*facts), tuple(findings))
