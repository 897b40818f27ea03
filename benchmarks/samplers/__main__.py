"""`python -m benchmarks.samplers`"""

import itertools
from collections.abc import Sequence
from functools import partial

from benchmarks import running
from benchmarks.reporting import print_table
from benchmarks.results import Result
from benchmarks.running import Jobs, Run
from benchmarks.samplers.controls import BLIND
from benchmarks.samplers.limits import limits
from benchmarks.samplers.quality import quality
from benchmarks.samplers.trials import trial

_HELD = "MountainCar 32x32 repeat=8"
_PROBLEMS = (
    *(_HELD, "MountainCar 64x64", "Pendulum 33x33", "CartPole 5x5x9x9", "FrozenLake8x8-v1"),
    *("Taxi-v4", "CliffWalking-v1", "random 200", "ring 10"),
)


def problems(run: Run) -> None:
    names = run.pick(["MountainCar 4x4 repeat=16"], ["Pendulum 17x17", "Taxi-v4"], _PROBLEMS)
    samplers = ("none", "exact", "sa", "sqa", "tabu", "descent", "level 4")
    _cross(run, "problems", names, samplers, most=run.pick(3, 300, 1500))


def blind(run: Run) -> None:
    names = run.pick(["MountainCar 4x4"], ["MountainCar 8x8"], _PROBLEMS[:3])
    most = run.pick(2, 300, 600)
    chip = partial(trial, "MountainCar 16x16", "random bits", most, block=8, n_bits=3)
    _cross(run, "blind", names, list(BLIND), most, {"a chip's blocks": chip})


def seeds(run: Run) -> None:
    """The annealer's lead is small with held actions, so one seed will not do."""
    name, most = run.pick("MountainCar 4x4 repeat=16", _HELD, _HELD), run.pick(3, 300, 300)
    samplers, numbers = ("none", "exact", "sa", "eight levels as eight reads"), run.pick(1, 1, 3)
    jobs = {
        f"{sampler}, seed {seed}": partial(
            trial, name, sampler, most, seed, episodes=_episodes(run)
        )
        for sampler, seed in itertools.product(samplers, range(numbers))
    }
    settings = {"problem": name, "most_rounds": most, "episodes": _episodes(run)}
    results = run.execute("samplers-seeds", settings, jobs)
    print_table(name, [{"run": key, **results[key]} for key in jobs])


def _cross(
    run: Run,
    part: str,
    names: Sequence[str],
    samplers: Sequence[str],
    most: int,
    more: Jobs | None = None,
) -> None:
    """Every sampler on every problem."""
    jobs = {
        f"{name}, {sampler}": partial(trial, name, sampler, most, episodes=_episodes(run))
        for name, sampler in itertools.product(names, samplers)
    }
    settings = {"most_rounds": most, "seed": 0, "episodes": _episodes(run)}
    results = run.execute(f"samplers-{part}", settings, {**jobs, **(more or {})})
    rows = [{"sampler": s} | {n: _cell(results[f"{n}, {s}"]) for n in names} for s in samplers]
    rows += [{"sampler": key, "other": _cell(results[key])} for key in more or {}]
    print_table("Rounds to converge (answers accepted): return", rows)


def _episodes(run: Run) -> int:
    return run.pick(1, 10, 100)


def _cell(result: Result) -> str:
    rounds = f"{'' if result['converged'] else 'over '}{result['rounds']:,}"
    accepted = f" ({result['accepted']:.0%})" if "accepted" in result else ""
    return rounds + accepted + (f": {result['return']:.2f}" if "return" in result else "")


main = running.command_of(
    [problems, blind, seeds, quality, limits],
    "Set QEPI's samplers against controls: the parts named, or all of them.",
)

if __name__ == "__main__":
    main()
