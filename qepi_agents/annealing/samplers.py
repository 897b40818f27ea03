"""Samplers by name, and the options that each one takes."""

import difflib
import inspect
import json
from collections.abc import Iterator
from typing import Any

import dimod
import numpy as np
from dwave import samplers as local

from qepi_agents.errors import SamplerError, import_extra
from qepi_agents.task import looks_secret

LOCAL = {
    "sa": local.SimulatedAnnealingSampler,
    "neal": local.SimulatedAnnealingSampler,
    "sqa": local.PathIntegralAnnealingSampler,
    "tabu": local.TabuSampler,
}
CLOUD = {"qpu": "DWaveSampler", "hybrid": "LeapHybridSampler"}
UNSAVED = "unsaved"  # in a file, stands for a sampler or options that JSON cannot hold

_QPU_READS = 20  # next to programming the chip, these are nearly free
_TRANSVERSE_FIELD = 3.0  # at the start of path-integral annealing, in units of the temperature


class SamplerChoice:
    """The user's `sampler` and `sampler_kwargs`. A cloud sampler is opened only by `open`."""

    def __init__(self, sampler: Any, options: dict[str, Any] | None) -> None:
        self.options = dict(options or {})
        self.name = sampler.lower() if isinstance(sampler, str) else None
        if any(map(looks_secret, self.options)):
            raise ValueError(
                "Keep credentials out of sampler_kwargs. Run `dwave config create`, or set "
                "DWAVE_API_TOKEN."
            )
        if self.name in LOCAL:
            sampler = LOCAL[self.name]()
        elif self.name in (*CLOUD, UNSAVED):
            sampler = None
        elif isinstance(sampler, type) or not hasattr(sampler, "sample"):
            raise ValueError(
                f"sampler must be one of {', '.join([*LOCAL, *CLOUD])}, or an instance of "
                f"dimod.Sampler; got {sampler!r}."
            )
        self.instance = sampler
        if sampler is not None:
            check_options(sampler, self.options)

    def open(self) -> Any:
        if self.name == UNSAVED:
            raise SamplerError(
                "This agent used a sampler object, or options, that a file cannot hold. To go on "
                "learning, load it with load(path, env, sampler=..., sampler_kwargs=...)."
            )
        if self.name not in CLOUD:
            return self.instance
        system = import_extra("dwave.system", "dwave")
        try:
            return getattr(system, CLOUD[self.name])()
        except Exception as error:
            raise explain(error, connecting=True) from error

    def to_save(self) -> dict[str, Any]:
        try:
            options = json.loads(json.dumps(self.options, default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError):
            return {"sampler": UNSAVED, "sampler_kwargs": {}}
        return {"sampler": self.name or UNSAVED, "sampler_kwargs": options}


def category(sampler: Any) -> str | None:
    """Whether time on this sampler, or on one inside it, is paid for: "qpu", "hybrid" or None."""
    kinds = (getattr(each, "properties", None) or {} for each in _family(sampler))
    return next((kind["category"] for kind in kinds if kind.get("category") in CLOUD), None)


def is_structured(sampler: Any) -> bool:
    return isinstance(sampler, dimod.Structured)


def accepted_options(sampler: Any) -> set[str]:
    """`parameters` alone will not do: the path-integral sampler leaves its fields out of it."""
    signature = inspect.signature(sampler.sample).parameters.values()
    named = [p.name for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    accepted = {*(getattr(sampler, "parameters", None) or ()), *named[1:]}
    return accepted | {"chain_strength"} if is_structured(sampler) else accepted


def check_options(sampler: Any, options: dict[str, Any]) -> None:
    """Ocean's local samplers would ignore a misspelt option without a word."""
    accepted = sorted(accepted_options(sampler))
    for name in options:
        if name not in accepted:
            close = difflib.get_close_matches(name, accepted, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(accepted)}."
            raise ValueError(f"{type(sampler).__name__} has no option {name!r}. {hint}")


def merge_options(sampler: Any, defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's options, over those of the method's defaults that this sampler accepts."""
    check_options(sampler, given)
    defaults = dict(defaults)
    if category(sampler) == "qpu":
        defaults["num_reads"] = max(defaults["num_reads"], _QPU_READS)
    if isinstance(sampler, local.TabuSampler):  # by default it stops on the clock, unrepeatably
        defaults |= {"timeout": None, "num_restarts": 0, "coefficient_z_first": 2000}
        defaults |= {"lower_bound_z": 0}
    if given.keys() & {"beta_schedule", "Hp_field"}:
        defaults = {"num_reads": defaults["num_reads"], "beta_schedule_type": "custom"}
    accepted = accepted_options(sampler)
    return {name: value for name, value in defaults.items() if name in accepted} | given


def add_transverse_field(qubo: dimod.BQM, options: dict[str, Any]) -> dict[str, Any]:
    """Without a custom schedule, the path-integral sampler anneals with no quantum term at all."""
    options = dict(options)
    if "Hp_field" not in options:
        sweeps = options.pop("num_sweeps") // options.get("num_sweeps_per_beta", 1)
        betas = options.pop("beta_range", None) or local.sa.sampler.default_beta_range(qubo)
        spread = np.linspace if options.get("beta_schedule_type") == "linear" else np.geomspace
        options["Hp_field"] = spread(
            betas[0], betas[1], len(options.get("Hd_field", range(sweeps)))
        )
    options.setdefault("Hd_field", np.linspace(_TRANSVERSE_FIELD, 0, len(options["Hp_field"])))
    return options | {"beta_schedule_type": "custom"}


# By name, since dwave-cloud-client is optional. All of these are OSErrors, but none will pass.
_LASTING_FAULTS = {
    "SolverAuthenticationError": "D-Wave refused the API token. Check it with `dwave ping`.",
    "SolverOfflineError": "The solver is offline. Try later, or pick one from `dwave solvers`.",
    "SolverNotFoundError": (
        "No such solver is online for this account. Try later, or pick one from `dwave solvers`."
    ),
}


def is_passing(error: Exception) -> bool:
    names = {kind.__name__ for kind in type(error).__mro__}
    passing = names & {"OSError", "PollingTimeout", "ProblemUploadError"}
    return bool(passing) and not names & _LASTING_FAULTS.keys()


def explain(error: Exception, connecting: bool = False) -> SamplerError:
    advice = _LASTING_FAULTS.get(type(error).__name__)
    if advice is None and connecting and isinstance(error, ValueError) and "token" in str(error):
        advice = (
            "No D-Wave API token was found. Run `dwave config create`, or set DWAVE_API_TOKEN. "
            'sampler="sa" needs no account.'
        )
    if advice is None and is_passing(error):
        advice = "The sampler could not be reached. Check the connection, and call learn again."
    advice = advice or "The sampler failed. Check it and sampler_kwargs, and call learn again."
    return SamplerError(f"{advice} ({type(error).__name__}: {error})")


def _family(sampler: Any) -> Iterator[Any]:
    yield sampler
    for child in getattr(sampler, "children", None) or ():
        yield from _family(child)
