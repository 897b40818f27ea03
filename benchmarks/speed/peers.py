"""VI against other MDP solvers: the same model, solved to the same value error."""

import multiprocessing
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from benchmarks.measuring import best_time, timed
from benchmarks.results import Result
from qepi_agents import VI
from qepi_envs import FiniteMDP, GridMDPWrapper
from qepi_envs.mdp.finite import store_of

GAMMA, TOL = 0.99, 1e-3
Solve = Callable[[], np.ndarray]


def car(grid: int) -> FiniteMDP:
    return GridMDPWrapper(gym.make("MountainCar-v0"), grid).mdp


def compare_vi(grid: int, limit: float, peers: tuple[str, ...]) -> Result:
    """Solving alone is timed. Compiling, and converting the model for a peer, are not."""
    _, warm_up = timed(lambda: VI(car(4)).learn())
    mdp = car(grid)
    exact = VI(mdp, tol=1e-8).learn().values.ravel()
    agent = VI(mdp).learn()
    ours = best_time(lambda: VI(mdp).learn())
    rows = [_row("qepi-agents VI", ours, warm_up, agent.values.ravel(), exact)]
    for name in peers:
        outcome = _solve_within(limit, name, grid)
        rows.append(_row(name, *outcome, exact) if outcome else {"solver": name, "over": limit})
    accurate = [row["seconds"] for row in rows[1:] if row.get("value_error", np.inf) <= TOL]
    work = sum(record["states_updated"] for record in agent.history) / mdp.n_states
    return {"rows": rows, "ratio": min(accurate, default=limit) / ours, "full_sweeps": work}


def _row(name: str, seconds: float, warm_up: float, values: Any, exact: np.ndarray) -> Result:
    error = float(np.abs(values[: len(exact)] - exact).max())
    return {"solver": name, "seconds": seconds, "value_error": error, "warm_up_seconds": warm_up}


def _solve_within(limit: float, name: str, grid: int) -> tuple[float, float, np.ndarray] | None:
    """A process of its own is the only way to stop a peer's compiled loop."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, name, grid))
    process.start()
    sender.close()
    try:
        warm_up = receiver.recv()
        if not receiver.poll(limit):
            return None
        values, seconds = receiver.recv()
        process.join()
        return seconds, warm_up, values
    finally:
        process.kill()
        process.join()


def _serve(sender: Connection, name: str, grid: int) -> None:
    _, warm_up = timed(lambda: PEERS[name](car(8))())
    solve = PEERS[name](car(grid))
    sender.send(warm_up)
    sender.send(timed(solve))


def _with_sink(mdp: FiniteMDP) -> tuple[np.ndarray, sparse.csr_array]:
    """Rewards and rows by state and action. Peers need a last state for ended episodes."""
    n, actions = mdp.n_states, mdp.n_actions
    rows = store_of(mdp).rows(np.repeat(np.arange(n), actions), np.tile(np.arange(actions), n))
    if not store_of(mdp).can_end:  # an idle sink would spoil their test on the span
        return mdp.rewards.astype(float), rows
    rows.resize((n + 1) * actions, n)
    ended = (1 - rows.sum(axis=1)).round(12)[:, None]
    rewards = np.vstack([mdp.rewards, np.zeros(actions)])
    return rewards, sparse.hstack([rows, sparse.csr_array(ended)], format="csr")


def _quantecon(method: str, mdp: FiniteMDP) -> Solve:
    from quantecon.markov import DiscreteDP

    rewards, rows = _with_sink(mdp)
    states, actions = np.indices(rewards.shape).reshape(2, -1)
    problem = DiscreteDP(rewards.ravel(), sparse.csr_matrix(rows), GAMMA, states, actions)
    # Its values are within epsilon / 2.
    cap = 100 if mdp.n_states < 100 and method == "policy_iteration" else 100_000
    return lambda: problem.solve(method, epsilon=2 * TOL, max_iter=cap).v


def _mdpsolver(algorithm: str, mdp: FiniteMDP) -> Solve:
    import mdpsolver

    rewards, rows = _with_sink(mdp)
    table = rows.tolil()
    solver = mdpsolver.model()
    solver.mdp(
        discount=GAMMA,
        rewards=rewards.tolist(),
        tranMatProbs=table.data.reshape(rewards.shape).tolist(),
        tranMatColumns=table.rows.reshape(rewards.shape).tolist(),
    )

    def solve() -> np.ndarray:
        solver.solve(algorithm=algorithm, tolerance=TOL)
        return np.array(solver.getValueVector())

    return solve


PEERS: dict[str, Callable[[FiniteMDP], Solve]] = {
    "QuantEcon VI": partial(_quantecon, "value_iteration"),
    "QuantEcon modified PI": partial(_quantecon, "modified_policy_iteration"),
    "QuantEcon PI": partial(_quantecon, "policy_iteration"),
    "mdpsolver VI": partial(_mdpsolver, "vi"),
    "mdpsolver modified PI": partial(_mdpsolver, "mpi"),
}
