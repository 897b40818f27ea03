"""What a copy gets in place of the things that cannot be copied, or must not be.

Each answer is in the form of `__reduce__`.
"""

import io
import sys
import threading
import weakref
from functools import cache
from types import FunctionType
from typing import Any, NoReturn

import numpy as np

# What shows or records. Of pygame and Matplotlib, only a part does: see `_is_outlet`.
_OUTLETS = (
    "_csv.writer",
    "_tkinter.",
    "glfw.",
    "gymnasium.envs.mujoco.mujoco_rendering.",
    "pygame._sdl2.",
    "pygame.font.",
    "pygame.freetype.",
    "pygame.joystick.",
    "pygame.mixer.",
    "pygame.time.",
    "pygame.window.",
    "pyglet.",
    "tkinter.",
    "torch.utils.tensorboard.",
    "tqdm.",
    "turtle.",
)
LOCKS = type(threading.Lock()), type(threading.RLock())


class Absent:
    """A window or a log. It takes whatever it is given, and has no answer that a step could use."""

    closed = False
    _name: str
    _is_answer: bool

    def __init__(self, name: str, is_answer: bool = False) -> None:
        vars(self).update(_name=name, _is_answer=is_answer)

    def __getattr__(self, name: str) -> "Absent":
        if name.startswith("__"):
            raise AttributeError(name)
        return self()

    def __call__(self, *_: Any, **__: Any) -> "Absent":
        return Absent(self._name, is_answer=True)

    def __setattr__(self, *_: Any) -> None:
        pass

    def __bool__(self) -> bool:
        return not self._is_answer or self._refuse()

    def __reduce__(self) -> tuple[Any, ...]:
        return Absent, (self._name, self._is_answer)

    def _refuse(self, *_: Any) -> NoReturn:
        raise RuntimeError(f"a copy cannot read from the user's {self._name}, so no step may")

    __getitem__, __setitem__ = __call__, __setattr__
    __iter__ = __float__ = __index__ = __array__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse


def stand_in(obj: Any) -> tuple[Any, ...] | None:
    kind = type(obj)
    if kind in LOCKS:
        return _new_lock, (kind is LOCKS[1],)
    if _is_outlet(obj, kind):
        return Absent, (kind.__name__,)
    if pygame := sys.modules.get("pygame"):  # the screen becomes a picture that nobody sees
        if kind is pygame.Surface:
            return _surface, (pygame.image.tobytes(obj, "RGBA"), obj.get_size(), obj.get_colorkey())
        if kind is pygame.Mask:
            return pygame.mask.from_surface, (obj.to_surface(unsetcolor=(0, 0, 0, 0)),)
    return None


def as_link(obj: Any) -> tuple[Any, ...] | None:
    """A weak reference or a view of an array leads, in the copy, to the copy of its target."""
    kind = type(obj)
    if kind in weakref.ProxyTypes:
        return weakref.proxy, (obj.__repr__.__self__,)
    if kind is weakref.ref and obj() is not None:
        return weakref.ref, (obj(),)
    if kind is np.ndarray and type(base := obj.base) is np.ndarray and base.flags.forc:
        offset = obj.__array_interface__["data"][0] - base.__array_interface__["data"][0]
        layout = obj.shape, obj.dtype, offset, obj.strides, obj.flags.writeable
        return (_view, (base, *layout)) if obj.size and not base.dtype.hasobject else None
    return None


def is_written_file(obj: Any) -> bool:
    on_disk = isinstance(obj, io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom | io.FileIO)
    return on_disk and (obj.closed or obj.writable()) and obj not in (sys.stdout, sys.stderr)


def has_finaliser(kind: type) -> bool:
    return isinstance(getattr(kind, "__del__", None), FunctionType)


def blank(kind: type) -> Any:
    """An instance with no attributes yet. It owns nothing, so it must clean up nothing."""
    return object.__new__(_disarmed(kind) if has_finaliser(kind) else kind)


@cache
def _disarmed(kind: type) -> type:
    same = {"__module__": kind.__module__, "__qualname__": kind.__qualname__, "__slots__": ()}
    return type(kind)(kind.__name__, (kind,), {**same, "__del__": object})


def _is_outlet(obj: Any, kind: type) -> bool:
    names = _lineage(kind)
    if any(name.startswith("matplotlib.") for name in names):  # paths and patches are geometry
        return getattr(obj, "figure", None) is not None
    return is_written_file(obj) or any(name.startswith(_OUTLETS) for name in names)


@cache
def _lineage(kind: type) -> list[str]:
    return [f"{base.__module__}.{base.__name__}" for base in kind.__mro__]


def _view(
    base: np.ndarray, shape: Any, dtype: Any, offset: int, strides: Any, writeable: bool
) -> Any:
    view = np.ndarray(shape, dtype, base.ravel("K"), offset, strides)
    view.flags.writeable = writeable and base.flags.writeable
    return view


def _new_lock(reentrant: bool) -> Any:
    return threading.RLock() if reentrant else threading.Lock()


def _surface(pixels: bytes, size: tuple[int, int], key: Any) -> Any:
    import pygame

    surface = pygame.image.frombytes(pixels, size, "RGBA") if pixels else pygame.Surface(size)
    surface.set_colorkey(key)
    return surface
