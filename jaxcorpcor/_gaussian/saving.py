"""How a Gaussian goes through ``flax.serialization`` and a serialised ``jax.export``."""

import contextlib
import dataclasses
import functools
import json
from typing import Any

import jax

_FIELDS = "mean", "var", "lam", "parts"


@functools.cache
def tell_flax(cls: type) -> None:
    """Flax saves only the classes that it has been told of. It is no dependency."""
    with contextlib.suppress(ImportError, AttributeError):  # absent, or made for another JAX
        from flax import serialization

        def saved(g: Any) -> dict[str, Any]:
            return {name: serialization.to_state_dict(getattr(g, name)) for name in _FIELDS}

        def restored(g: Any, state: dict[str, Any]) -> Any:
            read = serialization.from_state_dict
            return dataclasses.replace(g, **{k: read(getattr(g, k), state[k], k) for k in _FIELDS})

        serialization.register_serialization_state(cls, saved, restored)


def tell_export(cls: type, records: tuple[type, ...]) -> None:
    """``records`` are the named tuples that it holds or gives."""

    def columns(text: bytes) -> tuple:
        labels = json.loads(text or b"null")
        return (labels and tuple(labels),)

    with contextlib.suppress(AttributeError):  # If JAX renames these, only serialising fails.
        for record in records:
            name = f"jaxcorpcor.{record.__name__}"
            jax.export.register_namedtuple_serialization(record, serialized_name=name)
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxcorpcor.{cls.__name__}",
            serialize_auxdata=lambda static: json.dumps(static[0], default=str).encode(),
            deserialize_auxdata=columns,
            from_children=lambda static, fields: cls(*fields, _columns=static[0]),
        )
