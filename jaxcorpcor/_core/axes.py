"""What the axes of a function's arguments and results stand for, so that labels can follow them.

Every axis has a letter, as in einsum: n for rows, and l and m for axes before them; p for
variables, q for the columns of a second table, g for datasets, and - for none of these. A rule
lists alternatives, told apart by rank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

ARGUMENTS = {"x": "n np gnp", "y": "n nq", "w": "n", "groups": "n"}
ARGUMENTS |= {"dependence": "n pp", "covariates": "n n-"}
OTHERWISE = "p pp gpp"
LIKE_DATA, COLUMNS = ARGUMENTS["x"], "p pq"
ROWS, PER_ROW = "p np mnp lmnp", "n mn lmn"


class Axes(NamedTuple):
    """Where a function departs from the rules above."""

    names: dict[str, str]  # by argument, or by field of the result
    result: str | Callable[..., str] = OTHERWISE  # or a function of the arguments by name
    across: bool = False  # whether it takes a stack of datasets as a whole


def axes(result: Any = OTHERWISE, /, *, across: bool = False, **names: str) -> Callable[[F], F]:
    """Declare them, as a decorator."""

    def declare(fn: F) -> F:
        vars(fn)["_axes"] = Axes(names, result, across)
        return fn

    return declare


def axes_of(fn: Callable[..., Any]) -> Axes:
    """What a function, a method or a ``functools.partial`` of either has declared."""
    return getattr(getattr(fn, "func", fn), "_axes", Axes({}))
