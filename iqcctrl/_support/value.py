"""Base of the immutable objects that are described by their constructor arguments."""

import inspect
from functools import cache
from typing import Any, Self

import numpy as np


@cache
def _parameters(cls: type) -> list[inspect.Parameter]:
    return list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


class Value:
    """An object whose constructor arguments are write-once attributes of the same names."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ and self.is_built_in:
            raise AttributeError(f"{type(self).__name__} is immutable; make a new one")
        super().__setattr__(name, value)

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__.startswith("iqcctrl.")

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments as numbers and lists."""
        names = [parameter.name for parameter in _parameters(type(self))]  # type: ignore[arg-type]
        return {name: _plain(getattr(self, name)) for name in names if hasattr(self, name)}

    def _replace(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(self) is not type(other):
            return False
        return self is other or (self.is_built_in and self.arguments() == other.arguments())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = []
        for parameter in _parameters(type(self)):  # type: ignore[arg-type]
            value = _plain(getattr(self, parameter.name, parameter.default))
            if parameter.default is parameter.empty:
                shown.append(_short(value))
            elif value != _plain(parameter.default):
                shown.append(f"{parameter.name}={_short(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _short(value: Any, digits: int = 6) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_short(item, 3) for item in value) + "]"
    return f"{value:.{digits}g}" if isinstance(value, float | complex) else repr(value)
