"""From rows of an expression file to donors x tissues matrices, a tissue at a time."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._text import some_names
from .layout import Layout
from .scale import Scale
from .transforms import (
    TRANSFORMS,
    covariate_basis,
    mostly_tied,
    rank_normal,
    remove_covariates,
    variance_inflation,
)
from .trend import without_trend

# Covariates that are mostly a tissue's own, as GTEx's are, stay below this.
_NEGLIGIBLE_INFLATION = 1.05


class _Tissue(NamedTuple):
    samples: np.ndarray  # by donor
    starts: np.ndarray  # of each donor's aliquots among them
    donors: np.ndarray
    covariates: np.ndarray | None
    basis: np.ndarray


def _tissue(samples: np.ndarray, donors: np.ndarray, covariates: np.ndarray | None) -> _Tissue:
    kept = (
        np.ones(len(donors), bool) if covariates is None else ~np.isnan(covariates[donors]).any(1)
    )
    donors, starts = np.unique(donors[kept], return_index=True)
    if covariates is None:
        return _Tissue(samples, starts, donors, None, np.empty((len(donors), 0)))
    own = covariates[donors]
    return _Tissue(samples[kept], starts, donors, own, covariate_basis(own))


def _average(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    if len(starts) == values.shape[1]:
        return values
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        total = np.add.reduceat(np.where(seen, values, 0), starts, axis=1)
        return total / np.add.reduceat(seen, starts, axis=1, dtype=np.int64)


class Preparation:
    """The scale, the mean of aliquots, the covariates, the ranks and depth, in that order."""

    def __init__(
        self,
        layout: Layout,
        scale: Scale,
        covariates: list[np.ndarray | None],
        adjust_tied: bool,
        warn: Callable,
    ) -> None:
        self.scale, (self._logged, self._ranked) = scale, TRANSFORMS[scale.transform]
        self._shape, self._adjust_tied = (len(layout.donors), len(layout.tissues)), adjust_tied
        self._tissues: dict[int, _Tissue] = {}
        donors, tissues = np.divmod(layout.cell, len(layout.tissues))
        if scale.empty is not None:
            tissues[scale.empty[layout.source]] = -1
        reduced, dropped = [], []
        for j, name in enumerate(layout.tissues):
            if not len(sampled := donors[tissues == j]):
                continue
            t = _tissue(layout.source[tissues == j], sampled, covariates[j])
            if t.covariates is not None and len(t.donors) <= t.basis.shape[1] + 1:
                dropped.append(
                    f"{name} ({len(t.donors)} donors, {t.covariates.shape[1]} covariates)"
                )
                continue
            if absent := len(set(sampled)) - len(t.donors):
                reduced.append(f"{name} ({absent} of {len(set(sampled))})")
            self._tissues[j] = t
        if dropped:
            problem = f"Too few donors have covariates to fit them in {some_names(dropped)}."
            if not self._tissues:
                raise ValueError(f"{problem} Use fewer covariates.")
            warn(f"{problem} Such a tissue's values are left out.", stacklevel=3)
        if reduced:
            message = f"Donors without covariates are left out of {some_names(reduced)}."
            warn(message, stacklevel=3)
        # A gene is kept as its cells, tissue after tissue, and then NaN for all that it lacks.
        # The width is known before the scale is, so that a program can be compiled for it.
        self.width = len(np.unique(layout.cell)) + 1
        self._samples = np.concatenate([[], *(t.samples for t in self._tissues.values())]).astype(
            int
        )
        self._cells = sum(len(t.donors) for t in self._tissues.values())
        self.places, start = np.full(self._shape, self._cells, np.int32), 0
        for j, t in self._tissues.items():
            self.places[t.donors, j] = start + np.arange(len(t.donors))
            start += len(t.donors)

    def _scaled(self, y: np.ndarray, zero: np.ndarray | None, samples: np.ndarray) -> np.ndarray:
        if self.scale.sizes is not None:
            y = y / self.scale.sizes[samples]
        elif zero is not None and self.scale.zeros is not None and self.scale.zeros.any():
            y = np.where(zero, np.fmin.reduce(y, axis=1, keepdims=True), y)  # one value for all
        if self.scale.library is not None:  # as limma's voom defines it
            return np.log2((y + 0.5) / (self.scale.library[samples] + 1) * 1e6)
        return np.log2(y + 1) if self._logged == "log2" else y

    def _log_depth(self, t: _Tissue) -> np.ndarray:
        assert self.scale.depths is not None
        return _average(np.log(self.scale.depths[None, t.samples]), t.starts)[0]

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(genes, cells), and the genes that are mostly one value in some tissue."""
        values = values.take(self._samples, axis=1, mode="clip")
        cells, read, written = np.empty((len(values), self.width)), 0, 0
        any_tied = np.zeros(len(values), bool)
        zeros = None if self.scale.zeros is None else values == self.scale.zeros[self._samples]
        has_zeros = np.zeros_like(any_tied) if zeros is None else zeros.any(axis=1)
        for t in self._tissues.values():
            own = slice(read, read := read + len(t.samples))
            y = self._scaled(
                values[:, own].copy(), None if zeros is None else zeros[:, own], t.samples
            )
            tied = mostly_tied(y)
            y = _average(y, t.starts)
            if t.covariates is not None:
                adjusted = ~tied | self._adjust_tied
                y[adjusted] = remove_covariates(y[adjusted], t.covariates, t.basis)
            y = rank_normal(y) if self._ranked else y
            if self.scale.depths is not None:
                rare = has_zeros & ~np.isnan(y).all(axis=1)
                y[rare] = without_trend(y[rare], self._log_depth(t))
            cells[:, written : (written := written + len(t.donors))] = y
            any_tied |= tied
        cells[:, self._cells :] = np.nan
        return cells, any_tied

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """Those as (genes, donors, tissues)."""
        return cells.take(self.places, axis=1, mode="clip")

    def by_tissue(self, cells: np.ndarray) -> list[np.ndarray]:
        """Or as (genes, donors) for each tissue."""
        return np.split(cells, np.cumsum([len(t.donors) for t in self._tissues.values()]), 1)[:-1]

    def inflation(self) -> np.ndarray | None:
        """By how much shared covariates raise each pair's null variance; None if nowhere."""
        factors = np.ones((self._shape[1],) * 2)
        adjusted = [(j, t) for j, t in self._tissues.items() if t.basis.size]
        for (i, a), (j, b) in itertools.combinations(adjusted, 2):
            _, in_a, in_b = np.intersect1d(a.donors, b.donors, True, return_indices=True)
            if len(in_a) > 2:
                factors[i, j] = factors[j, i] = variance_inflation(a.basis[in_a], b.basis[in_b])
        material = factors > _NEGLIGIBLE_INFLATION
        return np.where(material, factors, 1) if material.any() else None
