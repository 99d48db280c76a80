"""The pictures of the accuracy study: one panel per structure and sample size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Results = dict[tuple[str, int], dict[str, Any]]

_TITLES = {
    "CMD": "Correlation matrix distance to the truth",
    "Frobenius": "Frobenius distance to the truth",
    "partial": "Frobenius distance of the partial correlations (indefinite estimates left out)",
}


def _panels(figure: Figure, results: Results) -> Iterator[tuple[Any, str, dict[str, Any]]]:
    structures, sizes = (list(dict.fromkeys(key[i] for key in results)) for i in (0, 1))
    axes = figure.subplots(len(sizes), len(structures), sharex=True, squeeze=False)
    for (structure, n), estimates in results.items():
        ax = axes[sizes.index(n), structures.index(structure)]
        ax.set_title(f"{structure}, n = {n}")
        yield ax, structure, estimates


def draw_boxes(results: Results, metric: str) -> Figure:
    figure = Figure((14, 11), layout="constrained")
    figure.suptitle(_TITLES[metric])
    for ax, _, estimates in _panels(figure, results):
        values = [scores[metric] for scores in estimates.values()]
        ax.boxplot([v[~np.isnan(v)] for v in values], showfliers=False, manage_ticks=False)
        ax.set_xticks(range(1, len(values) + 1), list(estimates), rotation=90)
        ax.set_yscale("log")
    return figure


def draw_eigenvalues(results: Results, truths: dict[str, Any]) -> Figure:
    figure = Figure((14, 11), layout="constrained")
    figure.suptitle("Square roots of the 20 largest eigenvalues (medians)")
    rank = np.arange(1, 21)
    for ax, structure, estimates in _panels(figure, results):
        ax.plot(
            rank, np.sqrt(np.linalg.eigvalsh(truths[structure])[::-1][:20]), "k.-", label="truth"
        )
        for name in ("sample", "corpcor", "paper's", "CorShrink", "PDSCE", "glasso 0.1"):
            median = np.median(estimates[name]["eigenvalues"][:, :20], axis=0)
            ax.plot(rank, np.sqrt(median), label=name)
    figure.axes[0].legend()
    return figure
