"""What a saved agent keeps of the environment that it stepped."""

from typing import Any, NamedTuple

from qepi_agents.storage.tables import require
from qepi_envs.errors import check_integer
from qepi_envs.mdp.observations import flat_bounds
from qepi_envs.mdp.spaces import parse_space
from qepi_envs.simulation.mask_place import MaskPlace, place_in


class Stepping(NamedTuple):
    masked: bool  # whether a mask ruled an action out while it learned
    mask_place: MaskPlace | None  # where its observations hold their mask
    time_limit: int  # as far as episodes have shown one, or else 0
    first_record: int  # of `history`, since it was given this environment
    real_steps: int  # over all calls of `learn`

    def describe(self) -> dict[str, Any]:
        return self._asdict() | {"mask_place": self.mask_place and self.mask_place._asdict()}

    @classmethod
    def parse(cls, fields: dict[str, Any], observed: Any) -> "Stepping":
        place = fields["mask_place"] and MaskPlace(**fields["mask_place"])
        if place:
            bounds = flat_bounds(observed if place.key is None else observed[place.key])
            columns = range(len(bounds[0]) if bounds else 0)
            fits = all(type(column) is int and column in columns for column in place.columns)
            require(fits, "its action mask lies outside its observations")
        counts = (check_integer(name, fields[name], least=0) for name in cls._fields[2:])
        return cls(bool(fields["masked"]), place, *counts)


def fields_of_version_4(manifest: dict[str, Any]) -> dict[str, Any] | None:
    """It had two of them, at the top. A planner had none."""
    if "masked" not in manifest:
        return None
    place = place_in(parse_space(manifest["observation_space"]), bool(manifest["scales"]))
    steps = manifest["counters"].get("num_timesteps", 0)
    return Stepping(manifest["masked"], place, manifest["time_limit"], 0, steps).describe()
