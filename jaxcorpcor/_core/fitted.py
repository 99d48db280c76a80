"""What fits and Gaussians share: they know their columns, and give away no training row."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from .arguments import labels_of
from .axes import Axes
from .device.backend import is_outermost
from .inputs import is_traced, to_array

Columns = tuple[Any, ...] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """A model of some columns.

    A wide model is made of its rows. Whatever reads the field that has them, as pickle and every
    pytree operation do, gets their principal components. That takes several times as long as the
    fit, so it is put off until then, and the model's own methods do not ask for it.
    """

    _columns: Columns = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )
    _ROWS: ClassVar[str]  # the name of that field

    def _is_wide(self) -> bool:
        raise NotImplementedError

    def _without_rows(self) -> Any:
        """That field, in a form from which no training row can be read."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name != self._ROWS or not self._has_rows():
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        model: Any = self._with(**{name: vars(self)["_rows"]})
        del vars(model)["_rows"]
        if is_traced(model):
            return model._without_rows()
        wide = jax.config.read("jax_enable_x64") or model.var.dtype == np.float64
        with jax.core.eval_context(), jax.enable_x64(wide):
            vars(self)[name] = model._without_rows()
        vars(self).pop("_rows", None)
        return vars(self)[name]

    def _with(self, **fields: Any) -> Self:
        """As ``dataclasses.replace``, which would read every field."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def _has_rows(self) -> bool:
        return "_rows" in vars(self)

    def _opened(self) -> Self:
        """For a compiled function: with its rows, and without labels, which would recompile it."""
        if self._has_rows() and not is_traced(vars(self)["_rows"]) and not is_outermost():
            getattr(self, self._ROWS)  # It becomes a constant of a program, which may be exported.
        copy = self._with(_columns=None)
        vars(copy).setdefault(self._ROWS, vars(copy).pop("_rows", None))
        return copy

    def _closed(self) -> Self:
        """The reverse, for a model that has been made of rows."""
        copy = self._with()
        vars(copy)["_rows"] = vars(copy).pop(self._ROWS)
        return copy


def columns_of(value: Any, axis: int = -1) -> Columns:
    """The labels along an axis of a table, or those of a model's columns."""
    if isinstance(value, Fitted):
        return value._columns
    if hasattr(value, "schema") and hasattr(value, "shape"):  # polars or Arrow
        return tuple(getattr(value, "column_names", None) or value.columns) if axis else None
    labels = labels_of(value)
    return tuple(labels[axis].tolist()) if labels and labels[axis] is not None else None


def matched(name: str, value: Any, columns: Columns, axes: Axes) -> Any:
    """An argument with its variables in the order of a model's ``columns``."""
    if columns is None:
        return value
    rank = len(getattr(value, "shape", ()))
    letters = next((v for v in axes.names.get(name, "").split() if len(v) == rank), "")
    axis = letters.find("p")
    if (axis < 0 and not isinstance(value, Fitted)) or (own := columns_of(value, axis)) is None:
        return value
    places = {label: place for place, label in enumerate(own)}
    if own == columns or len(own) != len(columns):  # another length has its own message
        return value
    if isinstance(value, Fitted) or len(places) < len(own) or places.keys() != set(columns):
        if tuple(range(len(own))) in (own, columns) and places.keys().isdisjoint(columns):
            return value  # pandas numbers the columns of a table that has no labels
        place = next(i for i, label in enumerate(own) if label != columns[i])
        raise ValueError(
            f"{name} has other columns than the fit: {own[place]!r} stands in place of "
            f"{columns[place]!r}. Align them, or use plain arrays to match by position."
        )
    return np.take(to_array(name, value), [places[label] for label in columns], axis)
