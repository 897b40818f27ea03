"""What a problem asks of an annealer, worked out before anything is sampled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qepi_agents.bellman import backup
from qepi_agents.bellman.tolerance import Tolerance
from qepi_agents.qubo.blocks import form_blocks
from qepi_agents.qubo.encoding import gram, sparsity
from qepi_agents.qubo.forecast import forecast
from qepi_agents.qubo.options import QEPIOptions
from qepi_agents.qubo.refine import Layout
from qepi_envs.mdp.store import Store

# The largest complete graphs that chips with typical defects hold. A real chip may differ a little.
LARGEST_CLIQUE = {"Advantage": 177, "Advantage2": 115}
_GUESSABLE_STATES = 4  # with blocks no larger, random bits converge too


@dataclass(frozen=True)
class Resources:
    """`variables` to `sparsity` describe the largest QUBO."""

    variables: int
    couplers: int
    largest_degree: int
    sparsity: float
    qubos_per_update: int
    clique: int  # variables that must be embedded together, so that any policy fits
    block_states: int | None = None  # when refining: the size of a typical state's block
    # Estimates for the whole run, on the sampler that `sampler` describes.
    rounds: int = 0
    calls: int = 0  # as the budget counts them: a paid sampler's problems
    seconds: float = 0.0  # of paid time
    sampler: str = ""

    @property
    def guessable(self) -> bool:
        """Whether blocks are so small that a run says little about the sampler."""
        return self.block_states is not None and self.block_states <= _GUESSABLE_STATES

    @property
    def fits(self) -> dict[str, bool]:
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


def estimate(mdp: Store, gamma: float, tolerance: Tolerance, settings: QEPIOptions) -> Resources:
    floor = np.full(mdp.n_states, backup.lower_bound(mdp.arrays, gamma))
    policy = backup.first_policy(mdp.arrays, gamma, floor, mdp.interface.idle_action, tolerance)
    with settings.annealer.surveying() as (annealer, sampler):
        if settings.refining:
            layout = Layout.of(annealer, settings.given_bits, mdp.n_states)
            report = _of_refinement(mdp, policy, gamma, layout)
            rounds, calls = forecast(mdp, gamma, floor, tolerance, layout)
        else:
            report = _of_paper(mdp.linear_system(policy, gamma)[0], settings.n_bits)
            rounds = calls = settings.n_updates
        calls *= annealer.problems_per_call
        seconds = calls * annealer.seconds_per_problem(report.variables)
    return replace(report, rounds=rounds, calls=calls, seconds=seconds, sampler=sampler)


def _of_paper(matrix: sparse.csr_array, n_bits: int) -> Resources:
    variables, couplers, degree = _count(matrix, n_bits)
    return Resources(variables, couplers, degree, sparsity(variables, couplers), 1, variables)


def _of_refinement(mdp: Store, policy: np.ndarray, gamma: float, layout: Layout) -> Resources:
    """For a round in which every state takes part."""
    everywhere, rng = np.ones(len(policy)), np.random.default_rng(0)
    blocks = form_blocks(mdp, _moving(mdp, policy), gamma, everywhere, 0, layout.block_states, rng)
    bits = layout.levels.n_bits
    parts = (blocks.select(chosen).coupling for chosen, _ in layout.calls(blocks))
    counts = [_count(sparse.eye_array(part.shape[0], format="csr") - part, bits) for part in parts]
    variables, couplers, _ = max(counts)
    return Resources(
        variables,
        couplers,
        largest_degree=max(count[2] for count in counts),
        sparsity=sparsity(variables, couplers),
        qubos_per_update=len(counts),
        clique=layout.block_states * bits,
        block_states=int(np.median(blocks.spread(blocks.sizes))),
    )


def _moving(mdp: Store, policy: np.ndarray) -> np.ndarray:
    """The first policy may walk into a wall, and link few states. There, take another action."""
    policy, stuck = policy.copy(), np.arange(len(policy))
    for action in range(mdp.n_actions):
        hops = mdp.rows(stuck, policy[stuck]).tocoo()
        stuck = np.delete(stuck, hops.row[stuck[hops.row] != hops.col])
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
