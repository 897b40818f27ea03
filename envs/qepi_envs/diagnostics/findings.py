"""Everything that judging can find, and its wording."""

from collections.abc import Iterable
from enum import Enum
from typing import Any, NamedTuple

from qepi_envs.errors import ModelError, warn_of_model


class Finding(NamedTuple):
    kind: Enum
    facts: dict[str, Any]

    def __str__(self) -> str:
        return self.kind.value.format(**self.facts).strip()


class _Kind(Enum):
    def __call__(self, **facts: Any) -> Finding:
        return Finding(self, facts)


def report(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warn_of_model(str(finding))


def refuse(findings: Iterable[Finding]) -> None:
    for finding in findings:
        raise ModelError(str(finding))


class Refusal(_Kind):
    """Why there can be no model."""

    NO_STATE = (
        "The state of {name} was not found, so it cannot be set. {account} Give GridMDPWrapper "
        "set_state(env, state), with to_state and bounds if the observation is a function of the "
        "state, or a batched dynamics= function."
    )
    TOO_MANY_AXES = (
        "The state has {axes} axes, which is too many to plan on: the work multiplies with each, "
        "and about four is the most that a grid covers well. Train PPO on it, or give "
        "GridMDPWrapper fewer, with to_state, bounds and either set_state or dynamics."
    )
    WRONG_SIZE = (
        "env.unwrapped.state has {size} numbers, but the grid has {axes} axes. Give GridMDPWrapper "
        "to_state(observations) and the state's bounds, or set_state(env, state)."
    )
    NOT_THE_STATE = (
        "The observation stands for state {seen} when env.unwrapped.state is {real}. {account} "
        "Give GridMDPWrapper to_state(observations), to map one to the other, and the state's "
        "bounds. If the environment keeps its state elsewhere, give set_state."
    )
    NO_EFFECT = (
        "Setting the state has no effect on the next step. {account} Give GridMDPWrapper a "
        "set_state(env, state) that writes where step reads, on env.unwrapped."
    )
    NOT_REPRODUCED = (
        "Setting the state does not reproduce the environment: {fault} {account} Either set_state "
        "and to_state do not match, or steps depend on hidden state, such as earlier actions or a "
        "goal drawn in reset{suspects}. Make that part of the state. If observations are only "
        "noisy or rounded, learn on an environment that shows them exactly: predict takes either."
    )


class OfModel(_Kind):
    """Found while a model is built."""

    FICKLE = (
        "fickle_passenger is not in Taxi's table P, so the model is incomplete: it plans as if the "
        "passenger never changed destination."
    )
    NOT_WHOLE = (
        "Observations are whole numbers, and a {grid} grid does not have one vertex for each, so "
        "the model may miss a goal. Use grid={shape}."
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
    AIMLESS_GRID = (
        "On the {grid} grid every step pays {reward:g} and none terminates, so all policies are "
        "equal. Choose a grid and bounds with vertices that reach the goal, unless reaching it is "
        "kept as hidden state{suspects}."
    )
    AIMLESS = (
        "In all the states that were found, every step pays the same and none terminates, so all "
        "policies are equal. A goal may lie behind hidden state{suspects}, or beyond the time "
        "limit."
    )
    ONE_PROBE = (
        "The dynamics are noisy, and the model takes 1 probe per vertex and action. Leave samples= "
        "out, and it takes as many as it needs."
    )
    DYNAMICS_DIFFER = "dynamics differs from the environment, and the model follows it: {fault}"
    MEMORY = (
        "The same step, from the same state and with the same noise, gave two results. The "
        "environment remembers something, such as a bonus already taken{suspects}. Make this "
        "hidden state part of the state."
    )
    RESET_DRAWS = (
        "Steps depend on something that reset draws, such as a goal, and that the state leaves "
        "out. The model can only average over this hidden state. Make it part of the state."
    )
    HIDDEN_STATE = (
        "The environment has hidden state{suspects}: one observation and action have different "
        "results, depending on what came before. Put what is missing into the observation: a "
        "policy without memory may be poor."
    )
    NOISY_SAMPLES = (
        "The model is made of noisy samples, and that may cost the policy about {share:.1%} of its "
        "return. For more samples, give the agent {maker}(env, samples={samples})."
    )


class OfPlay(_Kind):
    """Found in whole episodes, after learning."""

    UNCHECKED = "The policy could not be checked in real episodes. {error}"
    SHORT = (
        "In real episodes the policy earned {earned:.4g} where the model promised {promised:.4g} "
        "(means of {episodes}), so the model does not match the environment. {cause}"
    )
    LEAST = "In real episodes the policy earned {earned:.4g}, the least possible. {cause}"
    BEATEN = (
        "In real episodes the policy earned {earned:.4g}, and {rival} earned {better:.4g} (means "
        "of {episodes}). {advice}"
    )
    MASKED = (
        "In real episodes the policy chose an action that the environment's mask ruled out. "
        "{cause} Passing action_masks to predict keeps it to legal ones."
    )
    CLIPPED = (
        "VecNormalize clips the observation {observation}, and the agent then takes another "
        "action. Raise its clip_obs, or give it norm_obs=False."
    )
    OTHERS_DIFFER = (
        "The environments of this vector environment differ: in the same play, "
        "number {number} does not do what the first does. The model is of the first alone. Train "
        "an agent on each, or on one environment that draws the difference in reset and shows it."
    )
    RESET_OPTIONS = (
        "The vector environment has options for its next reset, {options}, and the model is built "
        "without them. Pass them through a wrapper whose reset gives them every time."
    )


class Rival(_Kind):
    """Who did better, and then after the bar how to do as well."""

    CONSTANT = "always taking action {action}|{cause}"
    DISCOUNT = (
        "that of a longer discount|gamma={gamma:g} looks only about {reach:.0f} steps ahead. Raise "
        "gamma: try gamma={longer:g}."
    )
    SHORTER = (
        "that of a shorter discount|gamma={gamma:g} plans for more than episodes of {steps} steps "
        "can reach. Lower gamma: try gamma={shorter:g}."
    )
    HORIZON = (
        "one that knows how many steps are left|The time limit matters here. To plan for it, use "
        "VI with gamma=1, horizon={steps}."
    )
    HOLD = "one that holds its actions less long|repeat={repeat} is too long: try repeat={shorter}."
    BLUR = "the same without the blur|A blur can hide the way, so try sigma={sigma}."
    BETWEEN = "one with actions between its levels|Give GridMDPWrapper actions={levels}."
    BETWEEN_FINITE = (
        "one with actions between its levels|Offer {levels} evenly spaced actions as a Discrete "
        "space, through gymnasium.wrappers.TransformAction."
    )


class Cause(_Kind):
    """The likely reason for a poor policy."""

    HIDDEN = "The likely cause is hidden state{suspects}: put what is missing into the observation."
    SAMPLES = (
        "The likely cause is too few samples: give the agent FiniteMDP.from_env(env, "
        "samples=1000). If that does not help, it is hidden state{suspects}."
    )
    TABLE = "The likely cause is that the table P is not what step does. Mend it, or remove it."
    UNLISTED = "The likely cause is that a grid stands in for states too many to list. {limit}"
    NO_MASKS = "A model on a grid has no masks."
    BOUNDS = (
        "The likely cause is the bounds, since play went from {low} to {high}. Give GridMDPWrapper "
        "bounds that cover this."
    )
    COARSE = (
        "The likely cause is a coarse grid: try grid={finer}, or narrower bounds, since play "
        "stayed within {low} and {high}.{hold} Otherwise it is {samples}hidden state{suspects}."
    )
    TINY_STEPS = "A step crosses only {share:.0%} of a cell, so repeat={repeat} may do as well."
    OR_SAMPLES = "too few samples, so leave samples= out or raise it, or"
