"""Trained models, on their way out of a worker, into a folder and back."""

import io
import pickle
import pkgutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qepi_agents.common.view import view_of
from qepi_agents.comparison.contestant import Model
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.scaling import is_sb3
from qepi_agents.evaluation.rollouts import own_normaliser
from qepi_envs.errors import brief, warn
from qepi_envs.task import wrapper_options

MODEL, NORMALISER = ".zip", "-vecnormalize.pkl"  # the ends of their files' names


@dataclass
class KeptModel:
    """A model, or else its files, which are opened only when it is asked for.

    Attributes:
        loader: The class whose `load` opens it, as module:name. Empty if it cannot be saved.
        saved: By the end of its name, each file or its content.
    """

    model: Model = None
    loader: str = ""
    saved: dict[str, bytes | Path] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> "KeptModel":
        """One of Stable-Baselines3's is saved at once, so that its environment can be closed."""
        if not (is_sb3(model) or (view_of(model) and hasattr(model, "save"))):
            return cls(model)
        kind = next(each for each in type(model).__mro__ if "<locals>" not in each.__qualname__)
        kept = cls(model, f"{kind.__module__}:{kind.__qualname__}")
        files = kept.files() if is_sb3(model) else {}
        return cls(None, kept.loader, dict(files)) if files else kept

    def files(self) -> dict[str, bytes]:
        """Empty, with a warning, if saving fails. That must not cost the run's results."""
        if self.saved or self.model is None or not self.loader:
            return {
                end: each.read_bytes() if isinstance(each, Path) else each
                for end, each in self.saved.items()
            }
        try:
            self.model.save(buffer := io.BytesIO())
            normaliser = own_normaliser(self.model) if is_sb3(self.model) else None
            # This is how VecNormalize saves itself.
            statistics = {} if normaliser is None else {NORMALISER: pickle.dumps(normaliser)}
        except Exception as error:  # whatever the user put on the model may not be picklable
            name = type(self.model).__name__
            warn(f"A trained {name} cannot be saved: {brief(error)}")
            return {}
        return {MODEL: buffer.getvalue(), **statistics}

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptModel, (None, self.loader, self.files())

    def get(self, env: EnvFactory) -> Model:
        """None if it was not kept."""
        if self.model is None and self.saved:
            self.model = self._load(env)
        return self.model

    def _load(self, env: EnvFactory) -> Model:
        kind = pkgutil.resolve_name(self.loader)
        files = self.files()
        if is_sb3(kind):
            normaliser = pickle.loads(files[NORMALISER]) if NORMALISER in files else None
            return kind.load(io.BytesIO(files[MODEL]), env.vector(normaliser))
        agent = kind.load(io.BytesIO(files[MODEL]))
        # A file cannot hold a function, which the user's GridMDPWrapper has.
        if "to_state" in view_of(agent).origin.hooks and wrapper_options(single := env.single()):
            agent.set_env(single)
        return agent
