"""`RegretCallback`. This is the one module that imports Stable-Baselines3 as it loads."""

from typing import TYPE_CHECKING, Any

from qepi_agents.common.base import BaseAgent
from qepi_agents.errors import import_extra
from qepi_agents.evaluation import rollouts
from qepi_agents.evaluation.fairness import check_model_in_training, check_planner
from qepi_agents.evaluation.regret import regret
from qepi_agents.evaluation.result import Regret
from qepi_envs.errors import check_integer

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
else:
    BaseCallback = import_extra("stable_baselines3.common.callbacks", "sb3").BaseCallback


class RegretCallback(BaseCallback):
    """Logs `eval/regret`, the planner's mean return less that of the model in training.

    Every evaluation uses the same seeds. `last_regret` is the whole result of the latest.

    Args:
        planner: A VI, SoftVI, PI or QEPI agent that has learned.
        env: An id or an environment. If it is the training one, a copy is used. It needs no
            VecNormalize: the model's own statistics are used, and left as they are.
        eval_freq: Calls between evaluations. As in `EvalCallback`, a call is `n_envs` timesteps.
        n_eval_episodes, seed, max_steps: As for `regret`.
        verbose: 1 prints each result.
    """

    def __init__(
        self,
        planner: BaseAgent,
        env: Any,
        *,
        eval_freq: int = 10_000,
        n_eval_episodes: int = 5,
        seed: int = 0,
        max_steps: int | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        self.eval_freq = check_integer("eval_freq", eval_freq)
        self.n_eval_episodes = check_integer("n_eval_episodes", n_eval_episodes)
        self.last_regret: Regret | None = None
        self._planner = planner
        self._env = rollouts.single_env(env)
        self._seed = check_integer("seed", seed, least=0)
        self._max_steps = None if max_steps is None else check_integer("max_steps", max_steps)
        check_planner(planner, self._env)

    def _on_training_start(self) -> None:
        check_model_in_training(self.model, self._env)

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq == 0:
            self.last_regret = regret(
                self.model,
                self._planner,
                self._env,
                self.n_eval_episodes,
                self._seed,
                max_steps=self._max_steps,
            )
            self.logger.record("eval/regret", self.last_regret.gap)
            self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
            self.logger.dump(self.num_timesteps)
            if self.verbose:
                print(self.last_regret)
        return True
