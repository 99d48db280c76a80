"""pandas or xarray in, the same labels out. Needs the ``labeled`` extra.

``labeled.apply(jaxcorpcor.cor_shrink, frame)`` works for any estimator, and
``labeled.cor_shrink(frame)`` is short for it.

Each function declares a letter for every axis of its arguments and results. The first labelled axis
with a letter sets its labels; later ones are reordered to match, and results take theirs from it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

import jaxcorpcor as jc

from ._batch.api import map_datasets
from ._batch.chunks import as_batch
from ._core.arguments import bind
from ._core.axes import ARGUMENTS, OTHERWISE, axes_of
from ._core.extras import needs_extra
from ._core.inputs import distinct_labels, numbered, to_array
from ._inference.tables import edge_list, tidy

with needs_extra("labeled"):
    import pandas as pd
    import xarray as xr

__all__ = ["LabeledResult", "apply", "edges"]

_Axes = dict[str, tuple[Any, pd.Index]]  # by letter: the name of the dimension, and its labels


def _is_labeled(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series | xr.DataArray)


def _letters(alternatives: str, rank: int) -> str | None:
    return next((letters for letters in alternatives.split() if len(letters) == rank), None)


def _strip(name: str, value: Any, alternatives: str, axes: _Axes) -> Any:
    """Record or match the labels of an argument, and return it in the agreed order."""
    is_xarray = isinstance(value, xr.DataArray)
    for axis, letter in enumerate(_letters(alternatives, value.ndim) or ""):
        if letter == "-":
            continue
        dim = value.dims[axis] if is_xarray else value.axes[axis].name
        labels = value.get_index(dim) if is_xarray else value.axes[axis]
        stem = str(dim).removesuffix("_a")
        paired = is_xarray and f"{stem}_b" in value.dims
        known = axes.setdefault(letter, (stem if paired else dim, labels))[1]
        if known.equals(labels):
            continue
        order = labels.get_indexer(known) if labels.is_unique and known.is_unique else [-1]
        if len(labels) != len(known) or min(order) < 0:
            raise ValueError(
                f"The labels on axis {axis} of {name} ({list(labels[:3])}, ...) do not match "
                f"{list(known[:3])}, .... Align them, or pass {name} as a plain array."
            )
        value = value.isel({dim: order}) if is_xarray else value.take(order, axis=axis)
    return value.values if is_xarray else value


@dataclasses.dataclass(frozen=True)
class _Labeler:
    axes: _Axes
    rules: dict[str, str]  # by field, and under "->" for all others
    as_xarray: bool
    batch: str = ""

    def result(self, value: Any, field: str = "->") -> Any:
        if isinstance(value, jc.ShrinkageFit | jc.Gaussian | jc.CorShrinkAcross | jc.RunningState):
            return LabeledResult(value, self)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return type(value)(*map(self.result, value, value._fields))
        if not isinstance(value, Array | np.ndarray):
            return value
        rule = self.rules.get(field, self.rules.get("->", OTHERWISE))
        letters = self.batch + (_letters(rule, value.ndim - len(self.batch)) or "")
        if value.ndim == 0 or len(letters) != value.ndim or not set(letters) & set(self.axes):
            return value
        return self._array(np.array(value), letters)

    def _array(self, value: np.ndarray, letters: str) -> Any:
        axes = [self.axes.get(letter, (None, None)) for letter in letters]
        if any(a[1] is not None and len(a[1]) != n for a, n in zip(axes, value.shape, strict=True)):
            return value
        if not self.as_xarray:
            if value.ndim > 2:
                return value
            kind = pd.Series if value.ndim == 1 else pd.DataFrame
            return kind(value, *(labels for _, labels in axes))
        names = [f"dim_{i}" if dim is None else dim for i, (dim, _) in enumerate(axes)]
        dims = [
            f"{name}_{'ab'[name in names[:i]]}" if names.count(name) > 1 else name
            for i, name in enumerate(names)
        ]
        coords = {d: a[1].to_numpy() for d, a in zip(dims, axes, strict=True) if a[1] is not None}
        return xr.DataArray(value, coords, dims)


class LabeledResult:
    """A fit whose attributes and methods give labelled arrays. :func:`apply` makes it.

    It has all the attributes and methods of the plain fit. In ``marginal`` you may name variables
    by their labels, and in a batch of fits you may pick one by its label.
    """

    def __init__(self, result: Any, labeler: _Labeler) -> None:
        self._result, self._labeler = result, labeler

    def __getstate__(self) -> dict[str, Any]:
        return {"_result": self._result, **vars(self._labeler)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._result = state.pop("_result")
        self._labeler = state.get("_labeler") or _Labeler(**state)

    def _matching(self, name: str, axes: _Axes) -> Any:
        """The plain result, as an argument. Its variables cannot be reordered."""
        own = self._labeler.axes.get("p")
        if own and not axes.setdefault("p", own)[1].equals(own[1]):
            raise ValueError(
                f"{name} was fitted to other columns, or in another order. Align them."
            )
        return self._result

    def __repr__(self) -> str:
        return f"labeled {self._result!r}"

    def __dir__(self) -> list[str]:
        return [name for name in dir(self._result) if not name.startswith("_")]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._result, name)
        if not inspect.ismethod(value):
            return self._labeler.result(value, name)
        if name == "marginal":
            return self._marginal

        @functools.wraps(value)
        def method(*args: Any, **kwargs: Any) -> Any:
            # A batch's axis comes first in a result, unless rows or draws do.
            leads = name != "sample" and all(np.ndim(v) < 2 for v in (*args, *kwargs.values()))
            batch = self._labeler.batch if leads else ""
            known = {k: v for k, v in self._labeler.axes.items() if k in "p" + batch}
            return _call(value, args, kwargs, known, self._labeler.as_xarray, batch)

        return method

    def _select(self, letter: str, key: Any) -> tuple[Any, _Axes]:
        """The positions that labels stand for, or else positions; and the axes that are left."""
        axes = dict(self._labeler.axes)
        if letter not in axes:
            return key, axes
        (dim, labels), values = axes.pop(letter), np.asarray(key)
        if isinstance(key, pd.Series) and values.dtype == bool:
            key = _strip("The mask", key, letter, {letter: (dim, labels)}).to_numpy()
        elif not isinstance(key, slice) and values.dtype != bool:
            found = labels.get_indexer_for(values.ravel())
            if (found >= 0).all():
                key = found if values.ndim else found.item()
            elif values.dtype.kind not in "iu" or labels.dtype.kind in "iu":
                raise KeyError(f"{values.ravel()[found < 0].tolist()} is not among the labels.")
        left = labels[key if isinstance(key, slice | int) else np.asarray(key)]
        return key, axes | ({letter: (dim, left)} if isinstance(left, pd.Index) else {})

    def _marginal(self, indices: Any) -> "LabeledResult":
        """The Gaussian of some variables, given by their labels or else their positions."""
        indices, axes = self._select("p", indices)
        labeler = dataclasses.replace(self._labeler, axes=axes)
        return LabeledResult(self._result.marginal(indices), labeler)

    def __getitem__(self, key: Any) -> "LabeledResult":
        key, axes = self._select("g", key)
        labeler = dataclasses.replace(self._labeler, axes=axes, batch="g" * ("g" in axes))
        return LabeledResult(self._result[key], labeler)


_LabeledResult = LabeledResult  # stored pickles may name it so, and may hold a _Labeler


def _numbered_classes(
    x: Any, labels: Any, *, classes: Any = None, **options: Any
) -> tuple[tuple, dict, Any]:
    """The arguments of ``shrinkage_lda`` for classes of any kind, and the axis that they make."""
    if classes is not None and np.asarray(labels).dtype.kind in "biuf":
        return (x, labels), {"classes": classes, **options}, ("class", pd.RangeIndex(classes))
    codes, names = pd.factorize(pd.Series(labels) if np.ndim(labels) == 1 else labels, sort=True)
    if (codes < 0).any():
        raise ValueError("labels has missing values. Drop those rows.")
    if isinstance(labels, xr.DataArray):
        codes = labels.copy(data=codes)
    elif isinstance(labels, pd.Series):
        codes = pd.Series(codes, labels.index)
    return (
        (x, codes),
        {"classes": classes or len(names), **options},
        ("class", pd.Index(list(names))),
    )


def _as_table(result: Any, given: dict[str, Any], axes: _Axes) -> pd.DataFrame:
    def labels(name: str, letter: str) -> Any:
        if (value := given.get(name)) is None:
            return None
        if np.ndim(value) == 1:
            return [name if getattr(value, "name", None) is None else value.name]
        return axes[letter][1] if letter in axes else range(np.shape(value)[1])

    groups = distinct_labels(given.get("groups", ["a", "b"]))
    return pd.DataFrame(tidy(result, labels("x", "p"), labels("y", "q"), groups)).infer_objects()


def _call(
    fn: Callable, args: tuple, kwargs: dict, axes: _Axes, as_xarray: bool, batch: str = ""
) -> Any:
    axes = dict(axes)
    declared, signature = axes_of(fn), inspect.signature(fn)
    plain = inspect.unwrap(getattr(fn, "func", fn))
    if plain is inspect.unwrap(jc.shrinkage_lda):
        args, kwargs, axes["q"] = _numbered_classes(*args, **kwargs)
    ours = any(plain is inspect.unwrap(public) for public in _FUNCTIONS.values())
    if ours:
        bind(plain.__name__, signature, args, kwargs)  # for its messages
    bound = signature.bind(*args, **kwargs)
    given = bound.arguments
    first = next(iter(given), None)
    result = declared.result
    rules = declared.names | {"->": result if isinstance(result, str) else result(**given)}
    # The first argument of a function that is not ours is taken to be the data.
    arguments = ARGUMENTS | ({} if ours or not first else {first: ARGUMENTS["x"]})
    for key, value in given.items():
        if _is_labeled(value):
            as_xarray |= isinstance(value, xr.DataArray)
            given[key] = _strip(key, value, rules.get(key, arguments.get(key, OTHERWISE)), axes)
        elif isinstance(value, LabeledResult):
            given[key] = value._matching(key, axes)
        elif isinstance(value, jc.Pool):
            fields = (_strip(key, v, "pp", axes) if _is_labeled(v) else v for v in value)
            given[key] = jc.Pool(*fields)
        elif isinstance(value, jc.LowRank):
            as_xarray |= isinstance(value.diag, xr.DataArray)
            fields = (_strip(key, v, "p p-", axes) if _is_labeled(v) else v for v in value)
            given[key] = jc.LowRank(*fields)
    if "g" not in axes or batch or declared.across or first is None:
        found = fn(*bound.args, **bound.kwargs)
        if ours and isinstance(found, jc.CorTest | jc.CorDifference | jc.Pairs):
            return _as_table(found, given, axes)
        return _Labeler(axes, rules, as_xarray, batch).result(found)
    stacks = {key: value for key, value in given.items() if getattr(value, "ndim", 0) == 3}
    rest = {key: value for key, value in given.items() if key not in stacks}
    # A compiled function traces its numbers anyway, so new ones need no new program.
    traces = ours and hasattr(fn, "__signature__")
    shared = {
        k: _as_array(k, value) for k, value in rest.items() if traces and _is_traceable(value)
    }
    fixed: Any = tuple(
        (key, type(value), value) for key, value in rest.items() if key not in shared
    )
    try:
        one = _of_one_dataset(fn, fixed)
    except TypeError:  # An argument cannot be hashed, so this function is compiled anew.
        one = _of_one_dataset.__wrapped__(fn, fixed)
    return _Labeler(axes, rules, as_xarray, "g").result(map_datasets(one, as_batch(stacks), shared))


def _is_traceable(value: Any) -> bool:
    return isinstance(value, float | list | Array | np.ndarray | pd.Series | pd.DataFrame)


def _as_array(name: str, value: Any) -> Any:
    """A random key, new or old, stays as it is."""
    convert = numbered if name in ("dependence", "groups") else to_array
    return value if isinstance(value, float | Array) else convert(name, value)


@functools.lru_cache(maxsize=32)
def _of_one_dataset(fn: Callable, fixed: tuple) -> Callable:
    """The same object for the same arguments, so that it is compiled once."""

    def one(datasets: dict[str, Array], shared: dict[str, Any]) -> Any:
        given = {key: value for key, _, value in fixed} | shared | datasets
        call = inspect.BoundArguments(inspect.signature(fn), given)
        return fn(*call.args, **call.kwargs)

    return one


def apply(fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call an estimator on pandas or xarray arguments, and label its result.

    Rows are observations, as always. Labelled arguments such as ``w``, ``y`` or ``n`` are matched
    by label, not by position. For xarray, a dimension that appears twice in a result becomes
    ``<name>_a`` and ``<name>_b``, and a third, leading dimension is mapped over with
    :func:`jaxcorpcor.batched`. Every estimator also has a short form, such as
    ``labeled.cor(frame)``.

    Args:
        fn: A function of this package, or your own function of the data.
        args: Its positional arguments, labelled or not.
        kwargs: Its options.

    Returns:
        The result of ``fn``, with a DataFrame, Series or DataArray in place of each array that has
        an axis of the input. A fit becomes a :class:`LabeledResult`. ``cor_test``, ``compare_cor``
        and ``strongest_pairs`` give a DataFrame with a row for each pair, whose columns ``a`` and
        ``b`` name it. The tests are in rising order of their p-values.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"liver": [1, 2, 3], "lung": [1, 3, 2]})
        >>> print(round(jc.labeled.apply(jc.cor, frame).loc["liver", "lung"], 3))
        0.5
    """
    return _call(fn, args, kwargs, {}, False)


def edges(r: Any, *, max_lfdr: float = 0.2, n: Any = None) -> pd.DataFrame:
    """List the pairs that :func:`jaxcorpcor.edge_test` finds, as a table of edges.

    ``networkx.from_pandas_edgelist(table, edge_attr=True)`` makes a graph of the table.

    Args:
        r: A matrix of correlations or partial correlations, with or without labels.
        max_lfdr: The largest local false discovery rate to keep. A value of 1 keeps every pair.
        n: The rows behind sample correlations, such as ``pair_counts(x, dependence="auto")``.

    Returns:
        A DataFrame with one row per pair, the strongest first. Its columns are ``source``,
        ``target``, ``r``, ``p_value``, ``q_value`` and ``lfdr``.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (200, 30))
        >>> table = jc.labeled.edges(jc.pcor_shrink(x.at[:, 0].add(x[:, 1]), lam=0.1))
        >>> print(table.source[0], table.target[0])
        0 1
    """
    axes: _Axes = {}
    values = to_array("r", _strip("r", r, "pp", axes) if _is_labeled(r) else r)
    test = jc.edge_test(values, n=_strip("n", n, "pp", axes) if _is_labeled(n) else n)
    labels = axes["p"][1] if axes else np.arange(len(values))
    return pd.DataFrame(edge_list(values, test, labels, max_lfdr))


def _labeled(fn: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return apply(fn, *args, **kwargs)

    call.__module__ = __name__  # where pickle will look for it
    return call


_FUNCTIONS = {n: _labeled(getattr(jc, n)) for n in jc.__all__ if inspect.isfunction(getattr(jc, n))}


def __getattr__(name: str) -> Callable[..., Any]:
    if name not in _FUNCTIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _FUNCTIONS[name]


def __dir__() -> list[str]:
    return [*__all__, *_FUNCTIONS]
