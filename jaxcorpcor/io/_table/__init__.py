"""One labelled table in, and one matrix or list out."""

from .read import Table

__all__ = ["Table"]  # stored pickles may name it here
