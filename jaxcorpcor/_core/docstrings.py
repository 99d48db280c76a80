"""Arguments that many functions share are described once, and filled in wherever they recur.

In the source, such an argument reads ``w: As in :func:`shrinkage_fit`.``, which serves a reader
there. ``help`` and the reference show the description itself.
"""

import inspect
import re
from collections.abc import Iterable
from typing import Any

_SHARED = re.compile(r"(?m)^    (\w+): As in :(?:func|class):`(?:\w+\.)*(\w+)`\.$")


def fill_arguments(documented: Iterable[Any], sources: Iterable[Any] = ()) -> None:
    """Complete the docstrings of functions and classes, from each other's and the ``sources``."""
    documented = list(documented)
    by_name = {getattr(item, "__name__", None): item for item in (*sources, *documented)}

    def described(match: re.Match) -> str:
        text = inspect.getdoc(by_name[match[2]]) or ""
        return re.findall(rf"(?m)^    {match[1]}: .*(?:\n+ {{8}}.*)*", text)[0]

    for item in documented:
        if callable(item) and "As in :" in (item.__doc__ or ""):
            item.__doc__ = _SHARED.sub(described, inspect.cleandoc(item.__doc__))
