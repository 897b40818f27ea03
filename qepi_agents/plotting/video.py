"""Episodes as an animated GIF."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym

from qepi_agents import rollouts
from qepi_agents.errors import import_extra

MOST_EPISODES = 3
_MOST_STEPS = 1000
_WIDTH = 480  # pixels, at most


def film(agent: Any, env: gym.Env, seeds: range, path: Path) -> None:
    """`env` must render as "rgb_array"."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    images, frames = import_extra("PIL.Image", "render"), []

    class Camera(gym.ObservationWrapper):
        def observation(self, observation: Any) -> Any:
            pixels: Any = self.render()
            if pixels is None:
                raise ValueError("This environment draws no pictures, so there is nothing to film.")
            frame = images.fromarray(pixels)
            frame.thumbnail((_WIDTH, _WIDTH))
            frames.append(frame.quantize(64))
            return observation

    for seed in seeds[:MOST_EPISODES]:
        for _ in rollouts.play(agent, Camera(env), seed, _MOST_STEPS):
            pass
    pause = max(20, round(1000 / env.metadata.get("render_fps", 30)))  # viewers ignore shorter ones
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=pause, loop=0)
