"""An earlier plan, for the next round of predictive control to start from."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from . import _native


@dataclass(frozen=True, eq=False)
class Start:
    """What `Solution.shifted` gives. After a pickle, a solve starts anew from it."""

    _plan: _native.Plan | None = None
    passed: float | Decimal = 0.0
    """The time since the plan began."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Start":
        return self

    def __reduce__(self) -> tuple[type["Start"], tuple[None, float | Decimal]]:
        return Start, (None, self.passed)
