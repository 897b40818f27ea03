"""`python -m benchmarks.regret`"""

from functools import partial
from typing import Any

import click

from benchmarks import CAR, running
from benchmarks.reporting import print_table
from benchmarks.results import Result
from qepi_agents import VI, regret
from qepi_agents.comparison.zoo import make_ppo

# VI's default grid, and then the one that PI and QEPI have by default.
GRIDS = {CAR: (None, 64), "Pendulum-v1": (None, 65)}


@click.command()
@click.option("--env", "env_id", type=click.Choice(list(GRIDS), case_sensitive=False))
@running.options
def main(env_id: str | None, **common: Any) -> None:
    """Train PPO, and hold the losses that the planner finds against the gap in real episodes."""
    run = running.Run(**common)
    settings: dict[str, Any] = {
        "steps": run.pick(256, 20_000, 100_000),
        "episodes": run.pick(2, 20, 100),
        "sets": run.pick(1, 1, 3),
    }
    env_ids = [env_id] if env_id else list(GRIDS)
    results = run.execute("regret", settings, {e: partial(measure, e, **settings) for e in env_ids})
    rows = [row for each in env_ids for row in results[each]["rows"]]
    results.conclude(rows)
    print_table(f"PPO with RL Zoo's settings and seed 0, after {settings['steps']:,} steps", rows)


def measure(env_id: str, steps: int, episodes: int, sets: int) -> Result:
    """Several sets of episodes, since the agreement varies from one to the next."""
    ppo, rows = make_ppo(env_id, seed=0).learn(steps), []
    for grid in GRIDS[env_id]:
        planner = VI(env_id, grid=grid).learn()
        for first in range(0, sets * episodes, episodes):
            result = regret(ppo, planner, env_id, episodes, first)
            rows.append(
                {
                    "env": env_id,
                    "grid": str(planner.mdp.grid),
                    "first_seed": first,
                    "PPO": result.policy.mean,
                    "gap": result.gap,
                    "discounted_gap": result.discounted_gap,
                    "discounted_loss": result.discounted_loss,
                    "ratio": result.discounted_loss / result.discounted_gap,
                    "noted": bool(result.notes),
                }
            )
    return {"rows": rows}


if __name__ == "__main__":
    main()
