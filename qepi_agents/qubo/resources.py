"""What a problem asks of an annealer, worked out before anything is sampled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qepi_agents.qubo.blocks import form_blocks
from qepi_agents.qubo.encoding import gram, sparsity
from qepi_agents.qubo.forecast import forecast
from qepi_agents.qubo.options import QEPIOptions
from qepi_agents.qubo.refine import Packing
from qepi_envs.bellman import backup
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.mdp.store import Store

# The largest complete graphs that fit on chips with typical defects. A real chip may differ.
LARGEST_CLIQUE = {"Advantage": 177, "Advantage2": 115}
_GUESSABLE_STATES = 4  # with blocks no larger, random bits converge too


@dataclass(frozen=True)
class Resources:
    """What `QEPI.resources()` returns. It prints as a table.

    Attributes:
        variables: Binary variables in the largest QUBO.
        couplers: Quadratic terms in that QUBO.
        largest_degree: The most couplers at any one variable.
        sparsity: The share of zeros in the largest QUBO's symmetric matrix.
        qubos_per_update: QUBOs in a policy update that involves every state.
        clique: Variables that must be embedded as a complete graph, so that any policy fits.
        block_states: States in a typical state's block. None for the paper's method.
        rounds: Estimated policy updates in the whole run.
        calls: Estimated sampler calls in the whole run. For a paid sampler these are its problems,
            as the budget counts them.
        seconds: Estimated paid time in the whole run.
        sampler: The sampler that these estimates are for.
    """

    variables: int
    couplers: int
    largest_degree: int
    sparsity: float
    qubos_per_update: int
    clique: int
    block_states: int | None = None
    rounds: int = 0
    calls: int = 0
    seconds: float = 0.0
    sampler: str = ""

    @property
    def guessable(self) -> bool:
        """Whether blocks are so small that a run says little about the sampler."""
        return self.block_states is not None and self.block_states <= _GUESSABLE_STATES

    @property
    def fits(self) -> dict[str, bool]:
        """For each generation of chip, whether `clique` fits on a typical one."""
        return {chip: self.clique <= most for chip, most in LARGEST_CLIQUE.items()}

    def __str__(self) -> str:
        rows = {
            "variables": f"{self.variables:,}",
            "couplers": f"{self.couplers:,}",
            "largest degree": f"{self.largest_degree:,}",
            "sparsity": f"{self.sparsity:.4f}",
            "QUBOs per update": f"{self.qubos_per_update:,}",
            "clique to embed": f"{self.clique:,}",
            **{f"fits {chip}": "yes" if fits else "no" for chip, fits in self.fits.items()},
        }
        if self.block_states is not None:
            caveat = ": so few that guessing would do as well" if self.guessable else ""
            rows["states per block"] = f"{self.block_states}{caveat}"
        paid = f"about {self.seconds:,.3g}" if self.seconds < 1000 else f"about {self.seconds:,.0f}"
        rows |= {
            "estimates for": f"the whole run on {self.sampler}",
            "  rounds": f"about {self.rounds:,}",
            "  calls": f"about {self.calls:,}",
            "  paid seconds": paid if self.seconds else "none",
        }
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


def estimate(
    mdp: Store, gamma: float, tolerance: Tolerance, settings: QEPIOptions, policy: np.ndarray | None
) -> Resources:
    """For a run from the lower bound of the values, where `learn` starts, and any given policy."""
    floor = np.full(mdp.n_states, backup.lower_bound(mdp.arrays, gamma))
    if policy is None:
        idle = mdp.discretizer.idle_action
        policy = backup.first_policy(mdp.arrays, gamma, floor, idle, tolerance)
    with settings.annealer.surveying() as (annealer, sampler):
        if settings.refining:
            packing = Packing.of(annealer, settings.given_bits, mdp.n_states)
            report = _of_refinement(mdp, policy, gamma, packing)
            rounds, calls = forecast(mdp, gamma, floor, tolerance, packing)
        else:
            report = _of_paper(mdp.linear_system(policy, gamma)[0], settings.n_bits)
            rounds = calls = settings.n_updates
        calls *= annealer.problems_per_call
        seconds = calls * annealer.seconds_per_problem(report.variables)
    return replace(report, rounds=rounds, calls=calls, seconds=seconds, sampler=sampler)


def _of_paper(matrix: sparse.csr_array, n_bits: int) -> Resources:
    variables, couplers, degree = _count(matrix, n_bits)
    return Resources(variables, couplers, degree, sparsity(variables, couplers), 1, variables)


def _of_refinement(mdp: Store, policy: np.ndarray, gamma: float, packing: Packing) -> Resources:
    """For a round in which every state takes part."""
    residuals = np.ones(len(policy))
    policy = _avoid_self_loops(mdp, policy)
    rng = np.random.default_rng(0)
    blocks = form_blocks(mdp, policy, gamma, residuals, 0, packing.block_states, rng)
    bits = packing.levels.n_bits
    counts = []
    for chosen, _ in packing.calls(blocks):
        coupling = blocks.select(chosen).coupling
        counts.append(_count(sparse.eye_array(coupling.shape[0], format="csr") - coupling, bits))
    variables, couplers, _ = max(counts)
    return Resources(
        variables,
        couplers,
        largest_degree=max(degree for _, _, degree in counts),
        sparsity=sparsity(variables, couplers),
        qubos_per_update=len(counts),
        clique=packing.block_states * bits,
        block_states=int(np.median(blocks.spread(blocks.sizes))),
    )


def _avoid_self_loops(mdp: Store, policy: np.ndarray) -> np.ndarray:
    """The first policy may walk into a wall, and link few states. There, take another action."""
    policy = policy.copy()
    stuck = np.arange(len(policy))
    for action in range(mdp.n_actions):
        transitions = mdp.rows(stuck, policy[stuck]).tocoo()
        leaves = stuck[transitions.row] != transitions.col
        stuck = np.delete(stuck, transitions.row[leaves])
        if not len(stuck):
            break
        policy[stuck] = action
    return policy


def _count(matrix: sparse.csr_array, n_bits: int) -> tuple[int, int, int]:
    """The variables, couplers and largest degree of a system's QUBO, without building it."""
    diagonal, (rows, columns, _) = gram(matrix)
    neighbours = np.bincount(np.append(rows, columns), minlength=len(diagonal))
    couplers = len(rows) * n_bits**2 + len(diagonal) * math.comb(n_bits, 2)
    return len(diagonal) * n_bits, couplers, int(neighbours.max() + 1) * n_bits - 1
