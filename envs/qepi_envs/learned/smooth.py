"""The model of continuous observations: a smooth fit, its residuals, and where episodes end."""

import numpy as np
from gymnasium import spaces

from qepi_envs.learned.coordinates import ActionCode, Coordinates
from qepi_envs.learned.endings import Endings
from qepi_envs.learned.log import Log, mask_columns
from qepi_envs.learned.memory import explained_by_history
from qepi_envs.learned.model import Accuracy, Prediction, Stance
from qepi_envs.learned.neighbours import ACTION_WEIGHT, farthest_points, nearest, spread_order
from qepi_envs.learned.regression import Regression, Regressions
from qepi_envs.learned.residuals import Residuals
from qepi_envs.learned.walls import Walls

_MOST_ROWS = 5000  # that the regressions are fitted to
_MOST_REMEMBERED = 3000  # steps whose residuals are kept
_MOST_CLASSIFIED = 20_000
_MOST_ENDINGS = 2000
_BONUS = 3.0  # typical rewards
_PENALTY = 1.0
_LEAST_REACH = 0.08  # of the range of the log: a smooth fit is trusted this far from any step
_SLOPE = 0.2  # typical rewards, across the range of the log
_OFTEN = 0.6  # a share of the steps, above which being at a bound is the usual thing
_ROUNDING = 1e-6  # of float32, relative to the size of a number
_NOISY = 0.01  # of an output's spread
_POOR = 0.5  # an error, as a share of that spread
_POOR_REWARD = 0.7
_LARGE = 0.2  # an error that is worth explaining


def margin(stance: Stance) -> float:
    """How far beyond the range of the log a state may go, as a share of that range."""
    return 0.2 if stance is Stance.OPTIMISTIC else 0.05


class SmoothModel:
    """It predicts the change of each axis, and the reward. Those are its outputs, in that order."""

    def __init__(
        self,
        log: Log,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        rng: np.random.Generator,
        earlier: "SmoothModel | None" = None,
    ) -> None:
        """The length scales start from those of an `earlier` model, which saves time."""
        self.coordinates = coordinates = Coordinates(log, observation_space)
        self._code = ActionCode(log, action_space)
        self._action_space = action_space
        self._typical = log.typical_reward
        self._worst = log.worst_reward
        ongoing = log.rewards[~log.terminations] if not log.terminations.all() else log.rewards
        self._reward_range = ongoing.min(), ongoing.max()
        self._average_reward = ongoing.mean()
        self._overall_range = log.rewards.min(), log.rewards.max()

        # A long log is thinned where it is dense, but keeps the ends of its episodes.
        order = spread_order(self._features_of(log.observations), rng)
        is_kept = np.arange(len(order)) < _MOST_CLASSIFIED
        is_kept[np.flatnonzero(log.terminations[order])[:_MOST_ENDINGS]] = True
        times = order[is_kept]
        log = log[times]
        before = coordinates.state_map(log.observations)
        after = coordinates.state_map(log.next_observations)
        states, actions = coordinates.features(before), self._code(log.actions)
        targets = np.column_stack([coordinates.change(before, after), log.rewards])

        low, high = coordinates.limits
        at_bound = ((after <= low) | (after >= high)) & ~coordinates.integer
        self._regressions = self._fit(np.hstack([states, actions]), targets, at_bound, log, earlier)
        fitted = self._smooth(states, actions[:, None])[:, 0]
        self._walls = Walls(coordinates.limits, before, after)
        aimed = before + fitted[:, :-1]
        fitted[:, :-1] = self._walls(aimed) - before
        hits = np.flatnonzero(coordinates.overshoots(aimed) & ~log.terminations)[:_MOST_REMEMBERED]
        self._steps_at_walls = np.hstack([states, ACTION_WEIGHT * actions])[hits], log.rewards[hits]
        residuals = targets - fitted
        self._endings = None
        if log.terminations.any():
            ends = log.terminations, residuals[:, -1], int(rng.integers(2**31))
            self._endings = Endings(coordinates.features(after), actions, *ends)
            residuals[log.terminations, -1] = 0
        kept = slice(_MOST_REMEMBERED)
        self._residuals = Residuals(states[kept], actions[kept], residuals[kept], times[kept])
        self._masks = log.action_masks[kept]
        self._has_masks = not self._masks.all()
        self._spread = np.abs(targets - targets.mean(axis=0)).mean(axis=0)
        noise = self._residuals.noise
        is_steady = self._spread <= _ROUNDING * np.append(np.abs(after).max(0), self._typical)
        self._spread[is_steady] = np.inf  # a change that never varies is known, but for rounding
        self.noise = np.where(noise > _NOISY * self._spread, noise, 0)
        self._is_foreign = _ForeignActions(states, actions)

    def _fit(
        self,
        inputs: np.ndarray,
        targets: np.ndarray,
        at_bound: np.ndarray,
        log: Log,
        earlier: "SmoothModel | None",
    ) -> Regressions:
        n_outputs = targets.shape[1]
        guesses = earlier._regressions.hyperparameters if earlier else []  # noqa: SLF001
        guesses = guesses if len(guesses) == n_outputs else [None] * n_outputs
        count = 200 if n_outputs <= 4 else 300
        centres = farthest_points(inputs[:_MOST_ROWS], count // 2, count)
        # A step that ran into a bound hides where it would have gone, and a last step may pay more.
        regressions = []
        for output, guess in enumerate(guesses):
            is_reward = output == n_outputs - 1
            unusual = at_bound.any(axis=1)
            if unusual.mean() > _OFTEN:
                unusual = np.zeros(len(log), bool) if is_reward else at_bound[:, output]
            unusual = unusual | (log.terminations & is_reward)
            rows = np.flatnonzero(~unusual | unusual.all())[:_MOST_ROWS]
            regressions.append(
                Regression.fit(
                    inputs[rows],
                    targets[rows, output],
                    centres,
                    guess,
                    degree=2 if is_reward else 1,  # costs are often quadratic
                    is_robust=not is_reward,  # a rare reward is no outlier
                )
            )
        return Regressions(regressions, centres)

    def _smooth(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if actions.shape[:2] == (len(states), 1):
            outputs = self._regressions.at(np.hstack([states, actions[:, 0]]))[:, None]
        else:
            outputs = self._regressions.across(states, actions[0])
        outputs[..., -1] = outputs[..., -1].clip(*self._reward_range)
        return outputs

    def predict(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        rng: np.random.Generator | None,
        stance: Stance,
    ) -> Prediction:
        """For states x actions. `actions` is 1 x actions x numbers, or states x 1 x numbers.

        With no `rng`, there is no noise.
        """
        features, codes = self.coordinates.features(states), self._code(actions)
        outputs = self._smooth(features, codes)
        nearby = self._residuals.near(features, codes)
        extra = nearby.corrections
        if rng is not None and self.noise.any():
            extra += self._residuals.draw(nearby.rows, rng) * (self.noise > 0)
        aimed = states[:, None] + outputs[..., :-1]
        stopped = self._walls(aimed)
        successors, has_left = self.coordinates.settle(stopped + extra[..., :-1], margin(stance))
        rewards = (outputs[..., -1] + extra[..., -1]).clip(*self._reward_range)
        is_blocked = self.coordinates.overshoots(aimed)
        if is_blocked.any():
            cap = self._reward_at_wall(*_pairs(features, codes, is_blocked))
            rewards[is_blocked] = np.minimum(rewards[is_blocked], cap)
        terminated = self._end(successors, codes, outputs[..., -1], rewards)

        is_void = self._is_foreign(features, codes)
        radius = self._residuals.radius
        if stance is Stance.OPTIMISTIC:  # the edge of what is known is of interest already
            doubt = np.maximum((nearby.distances / radius - 0.5).clip(0, 1), is_void)
            rewards += doubt * _BONUS * self._typical
            is_void[:] = False
        else:
            doubt = (nearby.distances / max(radius, _LEAST_REACH) - 1).clip(0, 1)
            doubt = np.maximum(doubt, has_left & ~terminated)
        if stance is Stance.PESSIMISTIC:
            above_average = (rewards - self._average_reward).clip(min=0)
            rewards -= doubt * (above_average + _PENALTY * self._typical)

        # A guess at a foreign action could be worth any penalty. Like a forbidden one, it is void.
        if self._has_masks:
            columns = mask_columns(self._action_space, actions)
            allowed = self._masks[nearby.around.T[..., None, None], columns].all(axis=-1)
            is_void |= ~allowed.any(axis=0)
            # At the edge of a mask the step may be legal, and must not freeze the episode.
            rewards[~allowed[0]], doubt[~allowed[0]] = self._worst, 1
        if is_void.any():
            successors = np.where(is_void[..., None], states[:, None], successors)
            rewards[is_void], terminated[is_void], doubt[is_void] = self._worst, False, 1
        return Prediction(successors, rewards, terminated, doubt)

    def _reward_at_wall(self, states: np.ndarray, codes: np.ndarray) -> np.ndarray | float:
        """That of the nearest logged step there. The fit may pay for a move that did not happen."""
        steps, rewards = self._steps_at_walls
        if not len(steps):
            return self._average_reward
        return rewards[nearest(np.hstack([states, ACTION_WEIGHT * codes]), steps)]

    def _end(
        self, successors: np.ndarray, codes: np.ndarray, usual: np.ndarray, rewards: np.ndarray
    ) -> np.ndarray:
        """Which steps end the episode. It sets their `rewards`, from the `usual` ones."""
        if self._endings is None:
            return np.zeros(rewards.shape, bool)
        features = self.coordinates.features(successors).reshape(rewards.size, -1)
        codes = np.broadcast_to(codes, (*rewards.shape, codes.shape[2])).reshape(rewards.size, -1)
        ends = self._endings(features, codes)
        terminated = ends.terminated.reshape(rewards.shape)
        last_rewards = (usual[terminated] + ends.extra_rewards).clip(*self._overall_range)
        # Where the episode goes on after all, this slope leads the policy to an end that is known.
        rewards[terminated] = last_rewards - _SLOPE * self._typical * ends.distances
        return terminated

    def step(
        self,
        observations: np.ndarray,
        actions: np.ndarray,
        rng: np.random.Generator,
        stance: Stance,
    ) -> Prediction:
        states = self.coordinates.state_map(observations)
        step = self.predict(states, actions[:, None], rng, stance)
        successors, *rest = (part[:, 0] for part in step)
        return Prediction(self.coordinates.observations(successors), *rest)

    def masks(self, observations: np.ndarray) -> np.ndarray:
        """Those of the nearest logged state."""
        return self._masks[self._residuals.closest(self._features_of(observations))]

    def accuracy(self, log: Log, rows: np.ndarray) -> Accuracy:
        """Mean absolute errors, as shares of what guessing the mean change would have."""
        held_out = log[rows]
        before = self.coordinates.state_map(held_out.observations)
        after = self.coordinates.state_map(held_out.next_observations)
        step = self.predict(before, held_out.actions[:, None], None, Stance.NEUTRAL)
        misses = self.coordinates.change(step.successors[:, 0], after)
        misses = np.column_stack([misses, held_out.rewards - step.rewards[:, 0]])
        same_end = step.terminated[:, 0] == held_out.terminations
        misses[~same_end, -1] = 0  # counted apart
        sizes = np.abs(misses).mean(axis=0)
        shares = sizes / self._spread
        names = [axis.name for axis in self.coordinates.state_map.axes]
        of_states = float(shares[:-1].mean())
        worst = int(shares[:-1].argmax())
        summary = (
            f"its error is {of_states:.2%} of the spread of a step's change (at most "
            f"{shares[worst]:.2%}, on {names[worst]}), and {shares[-1]:.2%} of that of the reward"
        )
        if self._endings is not None or not same_end.all():
            summary += f", and it is wrong about the episode's end in {(~same_end).sum():,}"
        is_poor = of_states > _POOR or shares[-1] > _POOR_REWARD
        # One axis alone may be fitted badly for a run of steps, as at a contact.
        is_large = (shares > _LARGE) & (max(of_states, shares[-1]) > _LARGE)
        memory = explained_by_history(log, rows, misses[:, is_large], self._inputs)
        return Accuracy(summary, is_poor, memory)

    def _inputs(self, log: Log) -> np.ndarray:
        return np.hstack([self._features_of(log.observations), self._code(log.actions)])

    def _features_of(self, observations: np.ndarray) -> np.ndarray:
        return self.coordinates.features(self.coordinates.state_map(observations))


def _pairs(
    states: np.ndarray, actions: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state and the action of each pair that is `chosen`, among states x actions."""
    actions = np.broadcast_to(actions, (*chosen.shape, actions.shape[2]))
    return states[np.nonzero(chosen)[0]], actions[chosen]


class _ForeignActions:
    """Tells an action that the log cannot tell the effect of.

    That is one which it never has, or one off a rule that the logged actions follow exactly. Its
    leverage, in a linear regression of actions on states, is then above that of any logged step.
    """

    def __init__(self, states: np.ndarray, actions: np.ndarray) -> None:
        basis = np.column_stack([states, np.ones(len(states))])
        self._rule = np.linalg.lstsq(basis, actions, rcond=1e-6)[0]
        free = actions - basis @ self._rule
        self._precision = np.linalg.inv(free.T @ free + 1e-4 * np.eye(actions.shape[1]))

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        free = actions - (states @ self._rule[:-1] + self._rule[-1])[:, None]
        return np.einsum("ijk,ijk->ij", free @ self._precision, free) > 1.5
