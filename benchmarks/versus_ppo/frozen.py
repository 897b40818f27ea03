"""A model that was trained under VecNormalize, as it would be deployed."""

from typing import Any


class Frozen:
    """PPO on raw observations: normalised with its statistics, which this leaves as they are."""

    def __init__(self, model: Any) -> None:
        self._model, self._normaliser = model, model.get_vec_normalize_env()

    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, Any]:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._model.predict(observation, deterministic=deterministic)
