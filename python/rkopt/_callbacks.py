"""The user's code, as a problem holds it.

The garbage collector cannot see what the compiled module holds, so a cycle through it is never
freed. That module therefore gets only stand-ins, which refer to the user's functions weakly.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _arrays
from ._arrays import Doubles
from ._native import Given


class Lender:
    """Keeps each function alive while both it and the function's stand-in are."""

    def __init__(self) -> None:
        self._lent: weakref.WeakKeyDictionary[object, object] = weakref.WeakKeyDictionary()

    def lend(self, function: Callable[..., Any]) -> Callable[..., Any]:
        proxy = weakref.proxy(function)

        def stand_in(*arguments: Any) -> Any:
            return proxy(*arguments)

        self._lent[stand_in] = function
        return stand_in

    def __reduce__(self) -> tuple[type["Lender"], tuple[()]]:
        return Lender, ()


class Callback(ABC):
    """Something of the user's that rkopt calls."""

    @abstractmethod
    def given(self) -> Given:
        """It can be used only while this object lives."""


class FunctionOfTime(Callback):
    def __init__(self, function: Callable[[float], object], name: str) -> None:
        self._function = function
        self._name = name
        self._lender = Lender()

    def given(self) -> Given:
        return Given.function(self._lender.lend(self._values_at))

    def _values_at(self, time: float, length: int) -> Doubles:
        label = f"{self._name} at t = {time}"
        values = _arrays.numbers(self._function(time), label)
        if values.ndim == 0:
            return np.full(length, values)
        return _arrays.of_length(values, length, label)
