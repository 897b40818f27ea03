"""Episodes as an animated GIF."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym

from qepi_agents.errors import import_extra
from qepi_agents.evaluation import rollouts
from qepi_envs.simulation.runner import Runner

MOST_EPISODES = 3
_MOST_STEPS = 1000
_WIDTH = 480  # pixels, at most


def record(agent: Any, env: gym.Env, seeds: range, path: Path) -> None:
    """`env` must render as "rgb_array"."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    images = import_extra("PIL.Image", "render")
    frames = []

    class Recorder(gym.ObservationWrapper):
        def observation(self, observation: Any) -> Any:
            pixels: Any = self.render()
            if pixels is None:
                raise ValueError(
                    "This environment draws no pictures, so there is nothing to record."
                )
            frame = images.fromarray(pixels)
            frame.thumbnail((_WIDTH, _WIDTH))
            frames.append(frame.quantize(64))
            return observation

    list(rollouts.run_episodes(agent, Runner(Recorder(env)), seeds[:MOST_EPISODES], _MOST_STEPS))
    pause = max(20, round(1000 / env.metadata.get("render_fps", 30)))  # viewers ignore shorter ones
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=pause, loop=0)
