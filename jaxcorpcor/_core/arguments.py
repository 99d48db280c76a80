"""Mistakes in calling a function, and messages that name them."""

import difflib
import inspect
import warnings
from typing import Any

import jax
import numpy as np


def _instead(name: str, options: list[str]) -> str:
    key = name.lower().replace(".", "_").strip("_")
    if key in options:
        return f"It is called {key}."
    if key == "na_rm":
        if "use" in options:
            return "Pass use='complete.obs' or use='pairwise'."
        return "Pass missing='em'." if "missing" in options else "NaN is missing, where allowed."
    if key == "verbose":
        return "Nothing is printed: read the fields of the result, or of shrinkage_fit(x)."
    known = {"lambda": "lam", "lambda_var": "lam_var", "weights": "w", "rho": "penalty"}.get(key)
    nearest = [known] if known in options else difflib.get_close_matches(key, options, 1)
    return f"Did you mean {nearest[0]}?" if nearest else f"It takes {', '.join(options)}."


def bind(name: str, signature: inspect.Signature, args: tuple, kwargs: dict) -> dict[str, Any]:
    """Every argument by name, defaults included."""
    options = [option for option in signature.parameters if option != "self"]
    for given in kwargs:
        if given not in signature.parameters:
            raise TypeError(f"{name}() has no option {given!r}. {_instead(given, options)}")
    try:
        bound = signature.bind(*args, **kwargs)
    except TypeError as error:
        named = [k for k, p in signature.parameters.items() if p.kind is p.KEYWORD_ONLY]
        surplus = named and len(args) > len(signature.parameters) - len(named)
        advice = f" Options are keyword-only, as in {named[0]}=..." if surplus else ""
        raise TypeError(f"{name}(): {error}.{advice}") from None
    bound.apply_defaults()
    if bound.arguments.get("dependence") is True:  # It would count as 1, for independent rows.
        raise TypeError("dependence is not a flag. To find it from the rows pass 'auto'.")
    return bound.arguments


def check_key(key: Any) -> None:
    """One JAX random key, new or old style."""
    dtype = getattr(key, "dtype", np.dtype(object))
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (dtype == np.uint32 and key.ndim == 1):
        raise TypeError(
            f"key must be a JAX random key, not a value of type {type(key).__name__}. Make one "
            "from a seed with jax.random.key(0), and pass it first."
        )


def labels_of(value: Any) -> list[Any]:
    if hasattr(value, "iloc"):
        return list(value.axes)
    indexes = getattr(value, "indexes", None)
    return [] if indexes is None else [indexes.get(dim) for dim in getattr(value, "dims", ())]


def _disagree(a: Any, b: Any) -> bool:
    return a is not None and len(a) == len(b) and not a.equals(b) and bool(a.isin(b).any())


def warn_if_misaligned(arguments: dict[str, Any], *, axis: int = 0) -> None:
    """Arrays are matched by position, which someone who passes labels may not expect.

    ``axis`` is the one that later arguments share with the first.
    """
    labelled = [(name, axes) for name, value in arguments.items() if (axes := labels_of(value))]
    for name, axes in labelled:
        first, known = labelled[0]
        own = axes[axis] if name != first else axes[-1]
        if own is None:
            continue
        if name == first:  # a square matrix whose rows and columns are in different orders
            wrong = _disagree(axes[0], own) and axes[0].isin(own).all() and name not in ("x", "a")
        else:
            wrong = any(_disagree(k, own) for k in known) and not any(map(own.equals, known))
        if wrong:
            which = f"rows and columns of {name}" if name == first else f"{first} and {name}"
            warnings.warn(
                f"The labels of {which} differ, but values are matched by position. Use "
                "jaxcorpcor.labeled to match them by label, or pass plain arrays.",
                stacklevel=3,
            )
