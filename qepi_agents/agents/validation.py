"""Hands a plan to the diagnostics, which check it in real episodes."""

from collections.abc import Iterator

import numpy as np

from qepi_agents.common.normalising import Denormaliser
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.predictor import QuietPolicy
from qepi_envs.diagnostics.baselines import Solution
from qepi_envs.diagnostics.environments import check_vector
from qepi_envs.diagnostics.findings import Finding, PolicyFault
from qepi_envs.diagnostics.policy import validate_policy
from qepi_envs.learned.checks import check_plan
from qepi_envs.learned.env import bare_learned, fit_of
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.evaluator import TabularPolicy
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.vector import is_open_vector


def validate(
    plan: Plan, denormaliser: Denormaliser | None, is_new: bool
) -> tuple[list[Episode], list[Finding]]:
    """The policy's real episodes, and what the diagnostics found.

    Unless the policy or the model `is_new`, only a vector's other environments can have changed.
    """
    task = plan.task
    if task.single is None:
        return [], []
    if learned := bare_learned(task.single):  # its episodes are no more real than the plan's model
        limit = task.origin.max_episode_steps
        return [], list(check_plan(fit_of(learned), plan.predictor.quietly, limit))
    solution = Solution(
        policy=QuietPolicy(plan.predictor),
        values=plan.values,
        floor=min(float(plan.values.min()), plan.floor),
        gamma=plan.gamma,
        horizon=plan.horizon,
        sigma=plan.blur,
        rebuild=plan.model.rebuild,
    )
    findings: list[Finding | None] = []
    episodes: list[Episode] = []
    try:
        if is_open_vector(task.env):
            findings += check_vector(task.env, task.discretizer, solution.policy)
        if is_new:
            episodes, finding = validate_policy(task.single, plan.model.get(), solution)
            findings.append(finding)
        if denormaliser is not None:
            findings.append(next(_check_clipping(denormaliser, solution.policy, episodes), None))
    except CopyError:  # only a model from dynamics= gets this far, and the docs say so
        pass
    except Exception as error:  # whatever the environment does, what was learned is kept
        findings.append(PolicyFault.UNCHECKED(error=error))
    return episodes, list(filter(None, findings))


def _check_clipping(
    denormaliser: Denormaliser, policy: TabularPolicy, episodes: list[Episode]
) -> Iterator[Finding]:
    """The episodes were raw. Statistics that were trained elsewhere may clip what they saw."""
    for episode in episodes[:5]:
        for t, observation, shown in denormaliser.clipped(episode.observations):
            if np.any(policy.act(shown, t) != policy.act(observation, t)):
                yield PolicyFault.NORMALISER_CLIPS(observation=observation)
