"""RL Zoo's commands with these agents registered. The file is also their configuration.

python examples/rl_zoo.py train --algo vi --env MountainCar-v0 -conf examples/rl_zoo.py
python examples/rl_zoo.py enjoy --algo vi --env MountainCar-v0 -f logs --no-render --load-best

For Optuna's search, add to the first: -optimize --n-trials 5 --no-optim-plots
"""

import sys
from functools import partial

import rl_zoo3
from rl_zoo3.enjoy import enjoy
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER
from rl_zoo3.train import train

from qepi_agents import PI, QEPI, VI, ApproxPI, ApproxQEPI, Dyna, SoftVI

AGENTS = {"vi": VI, "softvi": SoftVI, "pi": PI, "qepi": QEPI}
AGENTS |= {"approxpi": ApproxPI, "approxqepi": ApproxQEPI, "dyna": Dyna}


def suggest(name, trial, *_):
    """The search space. It leaves out `grid`, since a good size depends on the environment."""
    options = {"gamma": trial.suggest_categorical("gamma", [0.95, 0.98, 0.99, 0.995])}
    if name == "softvi":
        options["sigma"] = trial.suggest_float("sigma", 0.1, 2, log=True)
    return options


rl_zoo3.ALGOS.update(AGENTS)
HYPERPARAMS_SAMPLER.update({name: partial(suggest, name) for name in AGENTS})
HYPERPARAMS_CONVERTER.update(dict.fromkeys(AGENTS, dict))

# The Zoo insists on a policy, which is unused. n_timesteps counts the real steps of an approximate
# agent, or of Dyna, which needs far fewer: add -n 5000. For a planner it only caps the sweeps.
hyperparams = {"default": {"policy": "MlpPolicy", "n_timesteps": 500_000}}

if __name__ == "__main__":
    commands = {"train": train, "enjoy": enjoy}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv.pop(1)]()
