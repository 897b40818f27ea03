"""The user's choice of sampler: an object, or a name that is opened when it is needed."""

import json
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from qepi_agents.dwave.faults import explain
from qepi_agents.dwave.search import paid_category, reachable, samplers_among
from qepi_agents.errors import SamplerError, import_extra
from qepi_envs.errors import looks_secret


def _local(class_name: str) -> Any:
    from dwave import samplers

    return getattr(samplers, class_name)()


LOCAL = {
    "sa": partial(_local, "SimulatedAnnealingSampler"),
    "neal": partial(_local, "SimulatedAnnealingSampler"),
    "sqa": partial(_local, "PathIntegralAnnealingSampler"),
    "tabu": partial(_local, "TabuSampler"),
}
CLOUD = {"qpu": "DWaveSampler", "hybrid": "LeapHybridSampler"}
UNSAVED = "unsaved"  # in a file, stands for a sampler or options that JSON cannot store


class SamplerChoice:
    """`sampler` and `sampler_kwargs`."""

    def __init__(self, sampler: Any, options: dict[str, Any] | None) -> None:
        self.options = _as_keywords(options)
        self.name = sampler.lower() if isinstance(sampler, str) else None
        if any(map(looks_secret, self.options)):
            raise ValueError(
                "Keep credentials out of sampler_kwargs. Run `dwave config create`, or set "
                "DWAVE_API_TOKEN."
            )
        if self.name in (*LOCAL, *CLOUD, UNSAVED):
            sampler = None
        elif isinstance(sampler, type) or not hasattr(sampler, "sample"):
            raise ValueError(
                f"sampler must be one of {', '.join([*LOCAL, *CLOUD])}, or an instance of "
                f"dimod.Sampler; got {sampler!r}."
            )
        self._object = sampler

    @cached_property
    def instance(self) -> Any:
        """None for a cloud sampler's name, which each `learn` opens anew."""
        return LOCAL[self.name]() if self.name in LOCAL else self._object

    def to_save(self) -> dict[str, Any]:
        try:
            options = json.loads(json.dumps(self.options, default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError):
            return {"sampler": UNSAVED, "sampler_kwargs": {}}
        return {"sampler": self.name or UNSAVED, "sampler_kwargs": options}


def _as_keywords(options: Any) -> dict[str, Any]:
    with suppress(TypeError, ValueError):
        keywords = dict(options or {})
        if all(isinstance(name, str) for name in keywords):
            return keywords
    raise ValueError(  # it does not quote them, as they may hold a token
        'sampler_kwargs must be a dict from names to values, such as {"num_reads": 10}; got '
        f"{type(options).__name__}."
    )


def is_paid(sampler: Any, sampler_kwargs: Any = None) -> bool:
    """Whether it names a cloud sampler, or either holds one."""
    if isinstance(sampler, str) and sampler.lower() in CLOUD:
        return True
    return any(map(paid_category, samplers_among(reachable(sampler, sampler_kwargs))))


def connect(name: str | None) -> Any:
    """Open a cloud sampler, which the caller must close. That costs nothing."""
    if name not in CLOUD:
        raise SamplerError(
            "This agent used a sampler object, or options, that a file cannot store. To go on "
            "learning, load it with load(path, env, sampler=..., sampler_kwargs=...)."
        )
    system = import_extra("dwave.system", "dwave")
    try:
        return getattr(system, CLOUD[name])()
    except Exception as error:
        raise explain(error) from error
