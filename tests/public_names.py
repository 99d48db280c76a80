"""Every public function, class and method, by its full name."""

import functools
import importlib
import inspect

MODULES = ("", ".simulate", ".genes", ".io", ".labeled", ".sklearn", ".plot")


def _found():
    for module in (importlib.import_module(f"jaxcorpcor{suffix}") for suffix in MODULES):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def _members(owner, cls):
    for name in vars(cls):
        member = getattr(cls, name, None)
        own = inspect.isfunction(member) or isinstance(member, property | functools.cached_property)
        if own and not name.startswith("_") and not name.endswith("_request"):  # scikit-learn's
            yield f"{owner}.{name}", member


EXPORTS = dict(_found())
CLASSES = {name: item for name, item in EXPORTS.items() if inspect.isclass(item)}
PUBLIC = EXPORTS | {k: v for owner in CLASSES.items() for k, v in _members(*owner)}
FUNCTIONS = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item)}
