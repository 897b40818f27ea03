"""Everything that a check can find, and its wording."""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, NamedTuple

from qepi_envs.errors import brief, warn_of_model
from qepi_envs.simulation.wrappers import perhaps_in

_TUNE = "Use qepi_agents.tune(env), which searches for a better agent by real episodes."

# How the facts of these names read. Others are formatted as they are.
_WORDING: dict[str, Callable[[Any], str]] = {
    "wrappers": perhaps_in,
    "observation": brief,
    "options": brief,
}


class Finding(NamedTuple):
    """`facts` holds numbers, arrays and further findings. `str` gives the message."""

    kind: Enum
    facts: dict[str, Any]

    def __str__(self) -> str:
        words = {k: _WORDING[k](v) if k in _WORDING else v for k, v in self.facts.items()}
        return self.kind.value.format(**words)


class _Kind(Enum):
    """Calling a member with its facts makes a finding."""

    def __call__(self, **facts: Any) -> Finding:
        return Finding(self, facts)


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warn_of_model(str(finding))


class LogFault(_Kind):
    """Found in a model that was learned from a log."""

    POOR_FIT = (
        "The learned model predicts poorly. {accuracy} The log may be too short or the steps very "
        "noisy, or the observation may hide a part of the state. Trust no return in it without "
        "real episodes."
    )
    HIDDEN_STATE = (
        "Earlier steps explain {share:.0%} of the learned model's error, so the observation "
        "probably hides a part of the state, such as a speed or a delay. {accuracy} A plan in it "
        "may be poor. Add what is missing to the observation, such as the last few observations."
    )
    LUCK = (
        "The plan rests partly on luck: steps are noisy, and {share:.0%} of its own are ones that "
        "the log has fewer than {tries} times. It may earn less than the learned environment "
        "promises, and less than the logged policy. Log more steps, or compare the two in real "
        "episodes."
    )
    SHUFFLED = (
        "Most steps of the log do not go on from the row before, so each is taken for the start "
        "of an episode. If it is shuffled, or mixes several environments, put each episode's "
        "steps in order."
    )
    UNKNOWN = (
        "The policy takes {share:.0%} of its steps in the learned environment where the log says "
        "little or nothing. The model is a pessimistic guess there, so the return in it is no "
        "estimate of the real one. Log more steps, or let Dyna(env, transitions=...) take them."
    )


class ModelFault(_Kind):
    """Found when a model has been built."""

    FICKLE_PASSENGER = (
        "fickle_passenger is not in Taxi's table P, so the model is incomplete: it plans as if the "
        "passenger never changed destination."
    )
    MISSES_INTEGERS = (
        "Observations are integers, and a {grid} grid does not have one vertex for each, so the "
        "model may miss a goal. Use grid={shape}."
    )
    STARTS_OUTSIDE = (
        "An episode starts at {start}, outside the grid, which runs from {grid.low} to "
        "{grid.high}. Widen bounds."
    )
    CLIPPED = (
        "{share:.0%} of successors fall outside the bounds and are clipped to them. Widen bounds, "
        "or list an axis that wraps in periodic."
    )
    NOT_PERIODIC = (
        "Axis {axis} is listed in periodic, but the environment behaves differently at {low:g} and "
        "{high:g}. Its bounds must span one period."
    )
    NO_GOAL_ON_GRID = (
        "On the {grid} grid every step has a reward of {reward:g} and none terminates, so all "
        "policies are equal. Choose a grid and bounds with vertices that reach the goal, unless "
        "reaching it is kept as hidden state{wrappers}. " + _TUNE
    )
    NO_GOAL = (
        "In all the states that were found, every step has the same reward and none terminates, so "
        "all policies are equal. A goal may lie behind hidden state{wrappers}, or beyond the time "
        "limit."
    )
    ONE_SAMPLE = (
        "The dynamics are noisy, and the model takes 1 sample per vertex and action. Leave "
        "samples= out, and it takes as many as it needs."
    )
    DYNAMICS_DIFFER = "dynamics differs from the environment, and the model follows it: {mismatch}"
    REMEMBERS = (
        "The same step, from the same state and with the same noise, gave two results. The "
        "environment remembers something, such as a bonus already taken{wrappers}. Make this "
        "hidden state part of the state."
    )
    DRAWN_BY_RESET = (
        "Steps depend on something that reset draws, such as a goal, and that the state leaves "
        "out. The model can only average over this hidden state. Make it part of the state."
    )
    ALIASED = (
        "The environment has hidden state{wrappers}: one observation and action have different "
        "results, depending on what came before. Put what is missing into the observation: a "
        "policy without memory may be poor."
    )
    LAST_STEP_PAYS = (
        "Step {step} of an episode can have a reward of {real:.4g}, where the same state and "
        "action have {usual:.4g} at other times. The model leaves that out, since the observation "
        "does not show the time. Add the number of steps so far to the observation."
    )
    NAN_OBSERVED = (
        "The observation {observation} has a NaN, so the model cannot tell apart the states that "
        "show it. Make the environment give numbers there."
    )
    FEW_SAMPLES = (
        "The model is made of noisy samples, and that may cost the policy about {share:.1%} of its "
        "return. For more samples, give the agent {maker}(env, samples={samples}), or let "
        "qepi_agents.tune(env) choose."
    )


class PolicyFault(_Kind):
    """Found in real episodes, after learning."""

    UNCHECKED = "The policy could not be checked in real episodes. {error}"
    NOT_FINITE = (
        "In a real episode, action {action} at {observation} had a reward of {reward}, which the "
        "model never met. Make the environment give a finite reward there."
    )
    SHORTFALL = (
        "In real episodes the policy earned {earned:.4g} where the model predicted {predicted:.4g} "
        "(means of {episodes}), so the model does not match the environment. {cause}"
    )
    LEAST_RETURN = "In real episodes the policy earned {earned:.4g}, the least possible. {cause}"
    BEATEN = (
        "In real episodes the policy earned {earned:.4g}, and {baseline} earned {better:.4g} "
        "(means of {episodes}). {advice}"
    )
    ILLEGAL_ACTION = (
        "In real episodes the policy chose an action that the environment's mask ruled out. "
        "{cause} Passing action_masks to predict keeps it to legal ones."
    )
    NORMALISER_CLIPS = (
        "VecNormalize clips the observation {observation}, and the agent then takes another "
        "action. Raise its clip_obs, or give it norm_obs=False."
    )
    OTHERS_DIFFER = (
        "The environments of this vector environment differ: given the same actions, number "
        "{number} does not do what the first does. The model is of the first alone. Train an agent "
        "on each, or on one environment that draws the difference in reset and shows it."
    )
    RESET_OPTIONS = (
        "The vector environment has options for its next reset, {options}, and the model is built "
        "without them. Pass them through a wrapper whose reset gives them every time."
    )


class Better(_Kind):
    """The baseline that beat the policy."""

    CONSTANT_ACTION = "always taking action {action}"
    LONGER_DISCOUNT = "that of a longer discount"
    SHORTER_DISCOUNT = "that of a shorter discount"
    FINITE_HORIZON = "one that knows how many steps are left"
    SHORTER_REPEAT = "that of a shorter action repeat"
    FINER_GRID = "that of a finer grid"
    NO_BLUR = "the same without the blur"
    FINER_ACTIONS = "one with actions between its levels"
    LOOKAHEAD = "one that tries a few actions in the environment before each step"


class Advice(_Kind):
    """How to do as well as that baseline."""

    RAISE_GAMMA = (
        "gamma={gamma:g} looks only about {reach:.0f} steps ahead. Raise gamma: try "
        "gamma={longer:g}."
    )
    LOWER_GAMMA = (
        "gamma={gamma:g} plans for more than episodes of {steps} steps can reach. Lower gamma: try "
        "gamma={shorter:g}."
    )
    HORIZON = "The time limit matters here. To plan for it, use VI with gamma=1, horizon={steps}."
    LOWER_REPEAT = "repeat={repeat} is too long: try repeat={shorter}."
    LOWER_SIGMA = "A blur can hide the way, so try sigma={sigma}."
    FINER_GRID = "That had GridMDPWrapper(env, grid={shape}, bounds={bounds}). " + _TUNE
    MORE_LEVELS = "Give GridMDPWrapper actions={levels}, or let qepi_agents.tune(env) choose."
    DISCRETE_LEVELS = (
        "Offer {levels} evenly spaced actions as a Discrete space, through "
        "gymnasium.wrappers.TransformAction."
    )


class Cause(_Kind):
    """What is known of why a policy is poor. Nothing is guessed, since `tune` can measure it."""

    UNTESTED = _TUNE
    HIDDEN = "The environment has hidden state{wrappers}: put what is missing into the observation."
    SAMPLED = "The model is made of noisy samples. " + _TUNE
    TABLE = "The model is the table P, so that is not what step does. Correct it, or remove it."
    TOO_MANY_STATES = "A grid stands in for states too many to list. {limit}"
    NO_MASKS = (
        "A model on a grid knows the masks only at its vertices, and only from an action_masks() "
        "method that works them out from the state."
    )
