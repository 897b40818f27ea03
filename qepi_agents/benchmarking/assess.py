"""`assess_sampler`: one model, solved with the user's sampler and with each control."""

from typing import Any

from qepi_agents.benchmarking.assessment import Assessment, SamplerRow
from qepi_agents.benchmarking.controls import AssessedQEPI, Classical
from qepi_agents.common.view import plan_of
from qepi_agents.planning.loop import MOST_STEPS
from qepi_envs.errors import check_integer
from qepi_envs.progress import Bar
from qepi_envs.types import EnvLike, Sampler

_OPTIONS = (
    *("grid", "repeat", "gamma", "tol", "seed", "sampler_kwargs", "n_bits"),
    *("max_variables", "max_sampler_calls", "executor", "max_rounds"),
)
# A run is cut at this many times the rounds that no sampler takes, but no sooner than the second.
_SLOWEST, _FEWEST_ROUNDS = 3, 300


def assess_sampler(
    sampler: Sampler | str, env: EnvLike = "MountainCar-v0", **options: Any
) -> Assessment:
    """Run QEPI's refinement with this sampler and with four controls. Print the result.

    The controls get the sampler's blocks, bits and number of reads. Only the sampler's own run can
    cost money, and it has the budget and the notice of one `learn`.

    Args:
        sampler: A `dimod.Sampler`, or a name, as for `QEPI`.
        env: As for `QEPI`. Its model is built once.
        options: `QEPI`'s `grid`, `repeat`, `gamma`, `tol`, `sampler_kwargs`, `n_bits`,
            `max_variables`, `max_sampler_calls`, `executor` and `seed`, which is 0 unless given.
            `max_rounds` cuts each run. Unless given, it is three times the rounds that no sampler
            takes, and at least 300.

    >>> assess_sampler("sa", "FrozenLake-v1", gamma=0.9).better_than_none
    True
    """
    import dimod
    from dwave.samplers import SteepestDescentSampler

    options = _checked(options)
    limit = options.pop("max_rounds", None)
    own = AssessedQEPI(env=env, sampler=sampler, **options)
    name, packing, reads = own.terms()
    plan = plan_of(own)
    assert plan is not None

    def control(kind: type[AssessedQEPI], size: int, **more: Any) -> AssessedQEPI:
        shared = {"gamma": plan.gamma, "tol": plan.given_tol, "seed": own.seed}
        return kind(plan.task, block_states=size, n_bits=packing.levels.n_bits, **shared, **more)

    def sampling(solver: Sampler) -> AssessedQEPI:
        kwargs = {"num_reads": reads}
        return control(AssessedQEPI, packing.block_states, sampler=solver, sampler_kwargs=kwargs)

    agents = {
        "none": control(Classical, 1),
        "exact": control(Classical, packing.block_states),
        "descent": sampling(SteepestDescentSampler()),
        "random": sampling(dimod.RandomSampler()),
        "sampler": own,  # last, so that nothing can fail after it has been paid for
    }
    rows = {}
    for label, agent in Bar(agents.items(), desc="Assessing", disable=None, delay=2):
        rows[label] = _run(agent, limit or MOST_STEPS)
        limit = limit or max(_FEWEST_ROUNDS, _SLOWEST * rows["none"].rounds)

    shape = "x".join(map(str, plan.discretizer.shape))
    setting = (
        f"{name} on {plan.task.origin.env_id or 'the model'}, {shape} states, seed {own.seed}\n"
        f"states per block: {packing.block_states}, bits per state: {packing.levels.n_bits}, "
        f"reads per call: {reads:,}"
    )
    order = "sampler", "exact", "descent", "none", "random"
    return Assessment({label: rows[label] for label in order}, setting)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    options = {"seed": 0} | options
    if str(options.pop("method", "refine")).lower() != "refine":
        raise ValueError(
            'assess_sampler has controls only for method="refine". For the paper\'s method, '
            "compare sampled_energy with best_energy in the problems that collect_qubos gives."
        )
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(
            f"assess_sampler has no option {', '.join(map(repr, unknown))}. It takes: "
            f"{', '.join(_OPTIONS)}. The sampler's own options go in sampler_kwargs."
        )
    if options.get("max_rounds") is not None:
        options["max_rounds"] = check_integer("max_rounds", options["max_rounds"])
    return options


def _run(agent: AssessedQEPI, limit: int) -> SamplerRow:
    reason = agent.race(limit)
    return SamplerRow(
        rounds=agent.num_timesteps,
        converged=agent.converged,
        error_bound=agent.error_bound,
        seconds=agent.rounds.seconds,
        calls=agent.sampler_calls,
        charged_seconds=sum(record.get("charged_seconds", 0.0) for record in agent.history),
        stalled=bool(reason) and agent.rounds.stalled,
        shortfall=_reword(reason, agent, limit),
    )


def _reword(reason: str, agent: AssessedQEPI, limit: int) -> str:
    """Here there is no agent to go on with, so the advice is another."""
    if reason and agent.num_timesteps == limit:
        return f"it was cut at {limit:,} rounds. max_rounds sets this limit."
    return reason.replace("Call learn again to go on, or raise", "Raise")
