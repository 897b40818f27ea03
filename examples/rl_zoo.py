"""RL Zoo's commands with these agents registered. The file is also their configuration.

python examples/rl_zoo.py train --algo vi --env MountainCar-v0 -conf examples/rl_zoo.py
python examples/rl_zoo.py enjoy --algo vi --env MountainCar-v0 -f logs --no-render
"""

import sys

import rl_zoo3
from rl_zoo3.enjoy import enjoy
from rl_zoo3.train import train

from qepi_agents import PI, QEPI, VI, SoftVI

AGENTS = {"vi": VI, "softvi": SoftVI, "pi": PI, "qepi": QEPI}
rl_zoo3.ALGOS.update(AGENTS)

# The Zoo insists on a policy, which is unused. n_timesteps caps the sweeps or policy updates.
hyperparams = {"default": {"policy": "MlpPolicy", "n_timesteps": 10_000}}

if __name__ == "__main__":
    {"train": train, "enjoy": enjoy}[sys.argv.pop(1)]()
