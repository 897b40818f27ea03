"""The maps of FrozenLake and CliffWalking, with the policy as arrows over the values."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv

from qepi_agents.planning.plan import Plan
from qepi_agents.plotting.figures import ORANGE, RED, new_figure
from qepi_agents.plotting.marks import REAL_STEPS, Marks, draw_rings
from qepi_envs.mdp.discretizer import UNSEEN
from qepi_envs.simulation.wrappers import active_layers

_LEFT, _DOWN, _RIGHT, _UP = (-1, 0), (0, 1), (1, 0), (0, -1)


class Board(NamedTuple):
    letters: np.ndarray  # S for the start, G for the goal, H for a hole or the cliff, and F
    moves: tuple[tuple[int, int], ...]  # of each action, across and down

    @property
    def walkable(self) -> np.ndarray:
        return np.isin(self.letters, ["S", "F"])


def board_of(env: gym.Env | None) -> Board | None:
    if env is None or not all(isinstance(w, gym.RewardWrapper) for w in active_layers(env)):
        return None
    bare = env.unwrapped
    if isinstance(bare, FrozenLakeEnv):
        return Board(np.asarray(bare.desc).astype(str), (_LEFT, _DOWN, _RIGHT, _UP))
    if isinstance(bare, CliffWalkingEnv):
        letters = np.full(bare.shape, "F")
        letters[-1] = ["S", *"H" * (bare.shape[1] - 2), "G"]
        return Board(letters, (_UP, _RIGHT, _DOWN, _LEFT))
    return None


def plot_board(board: Board, plan: Plan, marks: Marks) -> Any:
    values, choices = by_cell(board, plan)
    figure, panel = draw_board(board, values, "value", cmap="viridis")
    draw_board_marks(panel, board, marks)
    is_known = ~np.isnan(values)
    cells = np.flatnonzero(board.walkable.ravel() & is_known)
    draw_arrows(panel, board, cells, choices[cells], color="white", pivot="middle")
    if not is_known[board.walkable.ravel()].all():
        panel.set_xlabel(f"{panel.get_xlabel()}\nCells that never occurred are dark too.")
    return figure


def by_cell(board: Board, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The values, which are NaN in a cell that is no state, and the best action numbers."""
    discretizer = plan.discretizer
    states = discretizer.locate(discretizer.stack(range(board.letters.size)))[0][:, 0]
    return np.where(states == UNSEEN, np.nan, plan.values[states]), plan.greedy_actions()[states]


def draw_board_marks(panel: Any, board: Board, marks: Marks) -> None:
    """With a caption that explains them, and the policy's arrows."""
    width = board.letters.shape[1]
    caption = [f"Arrows are the policy. {panel.get_xlabel()}"]
    if marks.path is not None:
        down, across = np.divmod(marks.path, width)
        panel.plot(across, down, color=ORANGE, linewidth=4, alpha=0.7, zorder=1)
        caption.append("The orange line is one episode.")
    if marks.visited is not None:
        places = np.column_stack(np.divmod(marks.visited, width)[::-1])
        rings = draw_rings(panel, places, 280 / max(board.letters.shape), ORANGE)
        rings.set_linewidth(2)
        caption.append(f"Orange rings show the {rings.get_label()}.")
    if marks.real is not None:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        look = {"color": RED, "size": "x-small", "ha": "right", "va": "bottom", "bbox": box}
        for cell, count in zip(*np.unique(marks.real, return_counts=True), strict=True):
            panel.text(cell % width + 0.47, cell // width + 0.47, count, **look)
        caption.append(f"Red numbers count the {REAL_STEPS}.")
    panel.set_xlabel("\n".join(caption))


def draw_board(board: Board, shades: np.ndarray, label: str, **style: Any) -> tuple[Any, Any]:
    """A figure and its panel, with one shade for each cell."""
    shape = board.letters.shape
    rows, columns = shape
    figure, panel = new_figure(height=float(np.clip(1 + 7 * rows / columns, 2.5, 5.6)))
    figure.set_figwidth(9 if columns > 1.5 * rows else 6.5)
    panel.set_facecolor("0.15")
    image = panel.imshow(np.ma.masked_array(shades.reshape(shape), ~board.walkable), **style)
    figure.colorbar(image, ax=panel, label=label, shrink=0.85)
    size = min(13, 150 / max(shape))
    for row, column in np.argwhere(board.letters == "G"):
        panel.text(column, row, "goal", color="white", size=size, ha="center", va="center")
    for row, column in np.argwhere(board.letters == "S"):
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        panel.text(column - 0.45, row - 0.45, "start", size=0.6 * size, va="top", bbox=box)
    panel.set(xticks=[], yticks=[], xlabel="Dark cells are holes or the cliff.")
    return figure, panel


def draw_arrows(
    panel: Any, board: Board, cells: np.ndarray, actions: np.ndarray, **style: Any
) -> None:
    y, x = np.divmod(cells, board.letters.shape[1])
    across, down = np.array(board.moves)[actions].T
    look = {"edgecolor": "black", "linewidth": 0.5, "scale": 1.8, "width": 0.07, **style}
    panel.quiver(x, y, across, down, angles="xy", units="xy", **look)
