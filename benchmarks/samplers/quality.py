"""Rounds and accepted answers against sweeps, coefficient noise and block size."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from benchmarks.reporting import SAMPLER_NAMES, print_table, save, style
from benchmarks.results import Result
from benchmarks.running import Run
from benchmarks.samplers.trials import trial
from qepi_agents.plotting.figures import new_figure

_SOLVERS = ("sa", "sqa", "tabu")
_LABELS = {
    "sweeps": "sweeps (tabu: moves per variable)",
    "noise": "coefficient noise",
    "block": "states per block",
}


def quality(run: Run) -> None:
    name = run.pick("MountainCar 4x4", "MountainCar 8x8", "MountainCar 16x16")
    seeds, most = range(run.pick(1, 1, 3)), run.pick(3, 200, 750)
    scales: dict[str, list[Any]] = {
        "sweeps": [1, 2, 3, 5, 10, 20, 100],
        "noise": [0, 0.01, 0.02, 0.03, 0.05, 0.1],
        "block": [1, 2, 4, 8, 16, 32],
    }
    scales = {knob: values[:: run.pick(4, 2, 1)] for knob, values in scales.items()}
    series = dict.fromkeys(scales, _SOLVERS) | {"block": (*_SOLVERS, "random bits", "exact")}
    jobs = {"none": partial(trial, name, "none", most)}
    for knob, values in scales.items():
        for sampler, value, seed in itertools.product(series[knob], values, seeds):
            job = partial(trial, name, sampler, most, seed, **{knob: value})
            jobs[f"{sampler} {knob} {value} {seed}"] = job
    settings = {"problem": name, "seeds": list(seeds), "most_rounds": most, **scales}
    results = run.execute("samplers-quality", settings, jobs)

    figure, panels = new_figure(columns=3, rows=2, height=2.9)
    rows = []
    for (knob, values), (top, bottom) in zip(scales.items(), panels.T, strict=True):
        for number, sampler in enumerate(series[knob]):
            cells = [_median([results[f"{sampler} {knob} {v} {s}"] for s in seeds]) for v in values]
            rows += [{"sampler": sampler, knob: v, **c} for v, c in zip(values, cells, strict=True)]
            look = style(number, linewidth=1.2)
            label = SAMPLER_NAMES.get(sampler, sampler) if knob == "block" else None
            top.plot(values, [cell["rounds"] for cell in cells], label=label, **look)
            bottom.plot(values, [cell["accepted"] for cell in cells], **look)
        label = "no sampler" if knob == "block" else None
        top.axhline(results["none"]["rounds"], color="black", linestyle=":", label=label)
        _dress(top, bottom, knob, values, most)
    panels[0, 0].set_ylabel("rounds to converge")
    panels[1, 0].set_ylabel("share of answers accepted")
    figure.suptitle(f"{name}, medians over seeds. Runs were cut at {most} rounds.")
    figure.legend(loc="outside lower center", ncols=3)
    results.conclude(rows)
    print_table(name, rows)
    save(figure, results.path.with_suffix(".png"))


def _median(runs: list[Result]) -> dict[str, Any]:
    return {
        "rounds": int(np.median([each["rounds"] for each in runs])),
        "accepted": float(np.median([each.get("accepted", 1) for each in runs])),
    }


def _dress(top: Any, bottom: Any, knob: str, values: Any, most: int) -> None:
    for panel in (top, bottom):
        panel.set_xscale("linear" if knob == "noise" else "log")
        panel.set_xticks(values, [f"{v:.0%}" if knob == "noise" else v for v in values], size=9)
        panel.grid(alpha=0.25)
    top.set(yscale="log", ylim=(min(40, most / 2), 1.15 * most))
    ticks = [tick for tick in (50, 100, 200, 400) if tick < most] + [most]
    top.set_yticks(ticks, [*ticks[:-1], "cut"])
    top.minorticks_off()
    bottom.minorticks_off()
    bottom.set(xlabel=_LABELS[knob], ylim=(-0.03, 1.03))
