"""The options that go to a sampler: the user's, checked, over defaults that suit it."""

import difflib
from typing import TYPE_CHECKING, Any

import numpy as np

from qepi_agents.samplers.profile import Profile
from qepi_envs.errors import is_integer

if TYPE_CHECKING:
    import dimod

SamplerKwargs = dict[str, Any]

_QPU_READS = 20  # next to programming the chip, these are nearly free
_OCEAN_SWEEPS = 1000  # what num_sweeps=None stands for
_TRANSVERSE_FIELD = 3.0  # at the start of path-integral annealing, in units of the temperature
_FULL_FIELD_STEPS = 20  # a shorter anneal starts with a weaker field, or it ends disordered


def check_options(name: str, profile: Profile, given: SamplerKwargs) -> None:
    """Ocean's local samplers would ignore a misspelt option without a word."""
    accepted = sorted(profile.options)
    for option, value in given.items():
        if option not in accepted and not (profile.paid and option.startswith("x_")):
            close = difflib.get_close_matches(option, accepted, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(accepted)}."
            raise ValueError(f"{name} has no option {option!r}. {hint}")
        low, high = profile.properties.get(f"{option}_range", (-np.inf, np.inf))
        if isinstance(value, int | float | np.number) and not low <= value <= high:
            raise ValueError(f"This solver takes {option} from {low:g} to {high:g}, got {value}.")
    if given.get("anneal_schedule") is not None and given.get("annealing_time") is not None:
        raise ValueError("A QPU takes anneal_schedule or annealing_time. Leave one of them out.")
    if profile.paid == "qpu":
        _check_run_duration(profile, given)
    if profile.solver == "sqa":
        _check_schedule(given)


def _check_schedule(given: SamplerKwargs) -> None:
    """The options that `add_transverse_field` computes with. The sampler checks all the others."""
    for option, least in (("num_sweeps", 0), ("num_sweeps_per_beta", 1)):
        value = given.get(option)
        if value is not None and not (is_integer(value) and value >= least):
            raise ValueError(f"{option} must be an int of at least {least}, got {value!r}.")
    betas = given.get("beta_range")
    if betas is not None and not (np.shape(betas) == (2,) and np.asarray(betas).dtype.kind in "if"):
        raise ValueError(f"beta_range must be two numbers, the hot one first; got {betas!r}.")


def _check_run_duration(profile: Profile, given: SamplerKwargs) -> None:
    longest = profile.properties.get("problem_run_duration_range", (0, np.inf))[1] / 1e6
    seconds = profile.seconds_per_problem(1, given)
    if seconds > longest:
        raise ValueError(
            f"On the whole chip, a problem would run for about {seconds:.3g} s, and its "
            f"problem_run_duration_range allows {longest:g} s. Lower num_reads or annealing_time."
        )


def merge_options(profile: Profile, defaults: SamplerKwargs, given: SamplerKwargs) -> SamplerKwargs:
    """The user's options, over those of the method's defaults that this sampler accepts."""
    defaults = dict(defaults)
    if profile.problems_per_call is None:  # each of its reads is a whole run of paid problems
        defaults["num_reads"] = 1
    elif profile.paid == "qpu":
        defaults["num_reads"] = max(defaults["num_reads"], _QPU_READS)
    if not profile.chained:
        defaults.pop("chain_strength", None)
    if profile.rescales:
        defaults.pop("beta_range", None)
    if profile.solver == "tabu":  # by default it stops on the clock, unrepeatably
        defaults.update(timeout=None, num_restarts=0, coefficient_z_first=2000, lower_bound_z=0)
    if given.keys() & {"beta_schedule", "Hp_field"}:
        defaults = {"num_reads": defaults["num_reads"], "beta_schedule_type": "custom"}
    return {name: value for name, value in defaults.items() if name in profile.options} | given


def add_transverse_field(qubo: "dimod.BQM", options: SamplerKwargs) -> SamplerKwargs:
    """Without a custom schedule, the path-integral sampler anneals with no quantum term at all."""
    from dwave.samplers.sa.sampler import default_beta_range

    options = dict(options)
    if options.get("Hp_field") is None:
        sweeps = options.pop("num_sweeps", None)
        if sweeps is None:
            sweeps = _OCEAN_SWEEPS
        betas = options.pop("beta_range", None)
        hot, cold = default_beta_range(qubo) if betas is None else betas
        if options.get("Hd_field") is None:
            steps = sweeps // options.get("num_sweeps_per_beta", 1)
        else:
            steps = len(options["Hd_field"])
        spacing = np.linspace if options.get("beta_schedule_type") == "linear" else np.geomspace
        options["Hp_field"] = spacing(hot, cold, steps)
    if options.get("Hd_field") is None:
        steps = len(options["Hp_field"])
        strongest = _TRANSVERSE_FIELD * min(1, steps / _FULL_FIELD_STEPS) ** 2
        options["Hd_field"] = np.linspace(strongest, 0, steps)
    return options | {"beta_schedule_type": "custom"}
