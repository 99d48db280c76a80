"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import into one that names the install command."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name or 'an optional package'}. Install it with: "
            f"pip install 'jaxcorpcor[{extra}]' (in a checkout: pip install '.[{extra}]').",
            name=error.name,
        ) from error
