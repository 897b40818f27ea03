"""Tells when a policy earns more by sampling its actions than by taking the likeliest."""

from collections.abc import Callable

import numpy as np

from qepi_agents.evaluation.result import figure
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_envs.simulation.evaluator import Paired

MOST_EPISODES = 20
_WORTH_TELLING = 0.1  # a gain, as a share of the deterministic return


def sampling_advantage(
    model: object, deterministic: Evaluation, sample: Callable[[int], Evaluation]
) -> str | None:
    """A warning's text, if the model's sampled actions clearly earn more.

    Training samples its actions, so episodes are run only if the last ones of training beat the
    evaluation. A planner has none.

    Args:
        model: One that has learned. Ours and those of Stable-Baselines3 keep an `ep_info_buffer`.
        deterministic: Its evaluation.
        sample: Runs so many of that evaluation's first episodes, with `deterministic=False`.
    """
    trained = [episode["r"] for episode in getattr(model, "ep_info_buffer", None) or ()]
    least = _WORTH_TELLING * abs(deterministic.mean)
    count = min(MOST_EPISODES, len(deterministic.returns))
    if not trained or count < 2:
        return None
    if np.mean(trained) <= max(deterministic.mean + least, deterministic.interval[1]):
        return None
    paired = Paired.of(deterministic.returns, sample(count).returns)
    if paired.gain <= max(least, paired.margin()):
        return None
    return (
        f"Its likeliest actions earn {figure(paired.first.mean())}, and its sampled ones "
        f"{figure(paired.second.mean())}, on the same {count} episodes. The task may need chance "
        "or memory, or the policy more training. To sample, pass deterministic=False to predict "
        "or to evaluate."
    )
