"""VI against other MDP solvers: the same model, solved to the same value error."""

import multiprocessing
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection

import numpy as np
from scipy import sparse

from benchmarks.measuring import best_time, timed
from benchmarks.results import Result
from benchmarks.speed.problems import PROBLEMS, on_grid
from qepi_agents import PI, VI
from qepi_envs import FiniteMDP
from qepi_envs.mdp.finite import store_of

GAMMA, TOL = 0.99, 1e-3
REPEATS, SHORT_REPEATS = 3, 10  # the continuing problems take hundredths of a second, so vary more
_SLOWER = 1.5  # a method is stopped once it has taken this much longer than the best peer
Solve = Callable[[], np.ndarray]
Setup = Callable[[], Solve]  # gives a fresh solver, so that no repeat starts from the last


def car(grid: int) -> FiniteMDP:
    return on_grid("MountainCar-v0", grid, grid)


def compare(name: str, shrink: int, limit: float, peers: tuple[str, ...]) -> Result:
    """Solving alone is timed. Compiling, and converting the model for a peer, are not."""
    problem = PROBLEMS[name]
    mdp, gamma = problem.make(shrink), problem.gamma
    exact = PI(mdp, gamma=gamma, tol=1e-6).learn().values.ravel()
    rows, repeats = {}, SHORT_REPEATS if problem.continuing else REPEATS
    for algorithm in (VI, PI):
        solve = partial(lambda make: make(mdp, gamma=gamma).learn().values.ravel(), algorithm)
        rows[algorithm.__name__] = _row(solve(), best_time(solve, repeats), exact)
    for method in ("value_iteration", "modified_policy_iteration"):  # compiled once, for all forks
        _quantecon(method, car(4), GAMMA)()()
    best = None
    for peer in sorted(peers, key=lambda peer: ("modified" in peer) != problem.continuing):
        allowed = limit if best is None else _SLOWER * rows[best]["seconds"] + 0.05
        outcome = _solve_within(allowed, repeats, partial(PEERS[peer], mdp, gamma))
        rows[peer] = _row(*outcome, exact) if outcome else {"stopped_after": allowed}
        accurate = [each for each in peers if rows.get(each, {}).get("value_error", 1) <= TOL]
        best = min(accurate, key=lambda each: rows[each]["seconds"], default=None)
    seconds = rows[best]["seconds"] if best else limit
    return {
        "VI_seconds": rows["VI"]["seconds"],
        "fastest_peer": best,
        "peer_seconds": seconds,
        "ratio": seconds / rows["VI"]["seconds"],
        "PI_over_VI": rows["PI"]["seconds"] / rows["VI"]["seconds"],
        "solvers": rows,
    }


def _row(values: np.ndarray, seconds: float, exact: np.ndarray) -> Result:
    return {"seconds": seconds, "value_error": float(np.abs(values[: len(exact)] - exact).max())}


def _solve_within(
    limit: float, repeats: int, convert: Callable[[], Setup]
) -> tuple[np.ndarray, float] | None:
    """A process of its own is the only way to stop a peer's compiled loop."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, repeats, convert))
    process.start()
    sender.close()
    runs = []
    try:
        for _ in range(repeats):
            receiver.recv()
            if not receiver.poll(limit):
                break
            runs.append(receiver.recv())
    finally:
        process.kill()
        process.join()
    return min(runs, key=lambda run: run[1], default=None)


def _serve(sender: Connection, repeats: int, convert: Callable[[], Setup]) -> None:
    setup = convert()
    for _ in range(repeats):
        solve = setup()
        sender.send("ready")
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


def _quantecon(method: str, mdp: FiniteMDP, gamma: float) -> Setup:
    from quantecon.markov import DiscreteDP

    rewards, rows = _with_sink(mdp)
    states, actions = np.indices(rewards.shape).reshape(2, -1)
    problem = DiscreteDP(rewards.ravel(), sparse.csr_matrix(rows), gamma, states, actions)
    # Its values are within epsilon / 2.
    return lambda: lambda: problem.solve(method, epsilon=2 * TOL, max_iter=100_000).v


def _mdpsolver(algorithm: str, mdp: FiniteMDP, gamma: float) -> Setup:
    import mdpsolver

    rewards, rows = _with_sink(mdp)
    table = rows.tolil()
    chances, columns = (part.reshape(rewards.shape).tolist() for part in (table.data, table.rows))

    def setup() -> Solve:
        solver = mdpsolver.model()
        solver.mdp(gamma, rewards=rewards.tolist(), tranMatProbs=chances, tranMatColumns=columns)

        def solve() -> np.ndarray:
            solver.solve(algorithm=algorithm, tolerance=TOL)
            return np.array(solver.getValueVector())

        return solve

    return setup


PEERS: dict[str, Callable[[FiniteMDP, float], Setup]] = {
    "QuantEcon VI": partial(_quantecon, "value_iteration"),
    "QuantEcon modified PI": partial(_quantecon, "modified_policy_iteration"),
    "QuantEcon PI": partial(_quantecon, "policy_iteration"),
    "mdpsolver VI": partial(_mdpsolver, "vi"),
    "mdpsolver modified PI": partial(_mdpsolver, "mpi"),
}
