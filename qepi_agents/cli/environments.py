"""An environment as the command line names it: an id, `module:id` or `module:Class`."""

import importlib
import sys
from pathlib import Path

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec


def find_env(name: str) -> str:
    """An id that `gym.make` takes. As with `python -m`, a module may be in the current folder."""
    module_name, colon, within = name.partition(":")
    if not colon:
        return name
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise ValueError(
            f"{module_name!r} is no name of a module. Run qepi in that file's folder, and write "
            f"{Path(module_name).name}:{within}."
        )
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    module = importlib.import_module(module_name)
    is_registered = any(within in (spec.id, spec.name) for spec in gym.registry.values())
    if is_registered or not callable(getattr(module, within, None)):
        return f"{module_name}:{within}"
    spec = EnvSpec(f"{module_name.replace('.', '-')}/{within}", f"{module_name}:{within}")
    gym.registry[spec.id] = spec
    return spec.id


def spelling_of(env_id: str) -> str | None:
    """What to type for an id from the current folder. Its modules are read, and never run."""
    namespace, _, name = env_id.partition("/")
    quoted = [f"{quote}{env_id}{quote}".encode() for quote in "'\""]
    for file in sorted(Path().glob("*.py")):
        source = file.read_bytes()
        if b"register" in source and any(each in source for each in quoted):
            return f"{file.stem}:{env_id}"
    is_class = name.isidentifier() and namespace.replace("-", "_").isidentifier()
    return f"{namespace.replace('-', '.')}:{name}" if is_class else None
