"""Pictures of estimates, on matplotlib axes. Needs the ``plot`` extra.

Each function draws on ``ax``, or on a new pyplot figure, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.cluster import hierarchy

from ._adaptive.families import Prior
from ._core.docstrings import fill_arguments
from ._core.extras import needs_extra
from ._core.inputs import check_matrix, choose, to_array
from ._sample.permutation import MIN_SHARED

with needs_extra("plot"):
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["eigenvalues", "gene", "heatmap", "overview", "prior", "shrinkage"]

_MAX_LABELS = 100


def _axes(ax: Axes | None, size: tuple[float, float] = (6, 4.5)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _matrix(m: Any) -> np.ndarray:
    values = to_array("matrix", m)
    check_matrix("matrix", values)
    return np.asarray(values)


def heatmap(
    matrix: Any, *, labels: Sequence[str] | None = None, title: str = "", ax: Axes | None = None
) -> Axes:
    """Draw a square matrix from blue (negative) to red (positive), and grey where it is NaN.

    Args:
        matrix: An array or a DataFrame of shape (p, p).
        labels: The names of the variables, which are drawn for up to 100 of them. By default they
            are the columns of a DataFrame.
        title: The title of the picture.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = jc.plot.heatmap([[1, 0.5], [0.5, 1]], labels=["liver", "lung"])
    """
    values = _matrix(matrix)
    labels = getattr(matrix, "columns", None) if labels is None else labels
    if labels is not None and len(labels) != len(values):
        raise ValueError(f"There are {len(labels)} labels for {len(values)} variables.")
    ax = _axes(ax, (11, 10))
    limit = np.max(np.abs(values), initial=0, where=np.isfinite(values)) or 1
    colors = colormaps["RdBu_r"].with_extremes(bad="0.6")
    image = ax.imshow(values, cmap=colors, vmin=-limit, vmax=limit, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.5)
    if labels is not None and len(labels) <= _MAX_LABELS:
        style: dict[str, Any] = {"fontsize": min(10, 420 / len(labels)), "parse_math": False}
        names = [str(label) for label in labels]
        ax.set_xticks(range(len(names)), names, rotation=90, **style)
        ax.set_yticks(range(len(names)), names, **style)
    else:
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_title(title)
    return ax


def prior(fitted: Prior, *, ax: Axes | None = None) -> Axes:
    """Draw the density of a fitted prior, with its distribution function on a second scale.

    Args:
        fitted: The ``prior`` of a CorShrink result.
        ax: As in :func:`heatmap`.

    Returns:
        The axes.

    Example:
        >>> result = jc.corshrink_vector([0.6, 0.6, 0.0, 0.1], [500, 5, 500, 50])
        >>> ax = jc.plot.prior(result.prior)
    """
    if not isinstance(fitted, Prior):
        raise TypeError(f"fitted must be a result's .prior, not a {type(fitted).__name__}.")
    ax = _axes(ax)
    mode, extent = float(fitted.mode), 3 * float(np.max(np.abs(fitted.grid))) or 1
    wide = np.linspace(mode - extent, mode + extent, 4001, dtype=fitted.mode.dtype)
    cdf = np.asarray(fitted.cdf(wide))
    reach = np.max(np.abs(wide - mode), initial=0.1, where=(cdf > 0.001) & (cdf < 0.999))
    z = np.linspace(mode - 1.2 * reach, mode + 1.2 * reach, 1001, dtype=wide.dtype)
    # What a solver leaves beside a point mass of 1 would be scaled up to the full height.
    all_null = fitted.null_mass > 0.999
    if not all_null:
        ax.fill_between(z, np.asarray(fitted.pdf(z)), alpha=0.6)
    ax.set(xlabel="Fisher's z", ylabel="density without the point mass")
    ax.set_ylim(0, 1 if all_null else None)
    ax.set_title(f"Fitted prior ({fitted.family}): mass {fitted.null_mass:.2f} at the mode")
    cumulative = ax.twinx()
    cumulative.plot(z, np.asarray(fitted.cdf(z)), color="black")
    cumulative.set(ylabel="cumulative probability (line)", ylim=(0, 1.02))
    return ax


def shrinkage(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each pair's correlation after CorShrink against the one before, coloured by its rows.

    Args:
        result: A :class:`~jaxcorpcor.CorShrinkMatrix`.
        ax: As in :func:`heatmap`.

    Returns:
        The axes.

    Example:
        >>> x = jc.simulate.gtex_genes(jax.random.key(0), 1).x[0]
        >>> ax = jc.plot.shrinkage(jc.corshrink_data(x))
    """
    if not hasattr(result, "empirical"):
        raise TypeError(f"result must be a whole CorShrink result, not a {type(result).__name__}.")
    ax = _axes(ax)
    pairs = np.triu_indices(len(result.cor), 1)
    before, after = _matrix(result.empirical)[pairs], _matrix(result.cor)[pairs]
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=0)
    if result.n is None:
        ax.scatter(before, after, s=10)
    else:
        n = np.maximum(_matrix(result.n)[pairs], 1)
        scale = LogNorm(1, np.max(n, initial=2))
        points = ax.scatter(before, after, c=n, s=10, cmap="viridis_r", norm=scale)
        ax.figure.colorbar(points, ax=ax, label="shared rows")
    ax.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), xlabel="sample correlation", ylabel="shrunk")
    ax.set_title("Shrinkage of each pair")
    return ax


def eigenvalues(matrices: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of several matrices, from the largest down.

    Args:
        matrices: A dict of names and symmetric matrices. NaN counts as 0, and the legend says so.
        ax: As in :func:`heatmap`.

    Returns:
        The axes.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (10, 30))
        >>> ax = jc.plot.eigenvalues({"sample": jc.cor(x), "shrunk": jc.cor_shrink(x)})
    """
    if not isinstance(matrices, Mapping):
        raise TypeError(
            f"matrices must be a dict of names and matrices, not a {type(matrices).__name__}: "
            "eigenvalues({'estimate': matrix})."
        )
    ax = _axes(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for name, matrix in matrices.items():
        values = _matrix(matrix)
        label = f"{name} (undefined entries as 0)" if np.isnan(values).any() else name
        falling = np.linalg.eigvalsh(np.nan_to_num(values))[::-1]
        ax.plot(np.arange(1, len(values) + 1), falling, marker=".", label=label)
    ax.axhline(0, color="0.6", linewidth=1, zorder=0)
    ax.set(xlabel="rank", ylabel="eigenvalue", title="Eigenvalues")
    ax.legend()
    return ax


def overview(
    result: Any, *, labels: Sequence[str] | None = None, figure: Figure | None = None
) -> Figure:
    """Draw every panel of a CorShrink result, or the heat map and the eigenvalues of a matrix.

    Args:
        result: A :class:`~jaxcorpcor.CorShrinkMatrix`, or a square matrix.
        labels: As in :func:`heatmap`.
        figure: The matplotlib figure to draw in. By default a new one is made, which can be saved.
            To see it in a window or a notebook, pass ``pyplot.figure()``.

    Returns:
        The figure.

    Example:
        >>> figure = jc.plot.overview(jc.simulate.correlation_structure("hub", 30))
    """
    figure = Figure() if figure is None else figure
    figure.set_layout_engine("constrained")
    if not hasattr(result, "empirical"):
        figure.set_size_inches(16, 10)
        grid = figure.add_gridspec(1, 2, width_ratios=(2.3, 1))
        left, right = (figure.add_subfigure(grid[i]) for i in range(2))
        heatmap(result, labels=labels, ax=left.subplots())
        eigenvalues({"estimate": result}, ax=right.subplots())
        return figure
    figure.set_size_inches(21, 14)
    grid = figure.add_gridspec(2, 1, height_ratios=(2.4, 1))
    top, bottom = (figure.add_subfigure(grid[i]) for i in range(2))
    before, after = top.subplots(1, 2)
    heatmap(result.empirical, labels=labels, title="Sample correlations", ax=before)
    heatmap(result.cor, labels=labels, title="CorShrink", ax=after)
    first, second, third = bottom.subplots(1, 3)
    prior(result.prior, ax=first)
    shrinkage(result, ax=second)
    eigenvalues({"sample": result.empirical, "CorShrink": result.cor}, ax=third)
    return figure


def _clustered(cor: np.ndarray) -> np.ndarray:
    """An order with correlated variables side by side, by average linkage."""
    if len(cor) < 3:
        return np.arange(len(cor))
    pairs = cor[np.triu_indices(len(cor), 1)]
    pairs = np.where(np.isfinite(pairs), pairs, 0)
    tree = hierarchy.linkage(pairs.max() - pairs, "average", optimal_ordering=True)
    return hierarchy.leaves_list(tree)


def _groups(result: Any, title: str, figure: Figure) -> Figure:
    p, q = len(result.cor), result.pair_q_value.values
    side = min(4 + p / 8, 11)
    figure.set_size_inches(2 * side + 1, side)
    for ax, cor in zip(figure.subplots(1, 2), (result.cor_a, result.cor_b), strict=True):
        heatmap(np.where(np.isnan(q), np.nan, cor), labels=list(result.tissue_a.values), ax=ax)
        ax.set_title(cor.attrs.get("group", cor.name), parse_math=False)
        ax.scatter(*np.nonzero(q < 0.05), s=min(200 / p, 30), color="black", linewidths=0)
    test = f"p = {float(result.p_value):.2g}, before allowing for the other genes"
    notes = "dots: pairs that differ (q < 0.05 within the gene); grey: untested"
    figure.suptitle(f"{title}: {test}\n{notes}", parse_math=False)
    return figure


def gene(result: Any, *, figure: Figure | None = None, order: str = "store") -> Figure:
    """Draw one gene of a store, with a dot on each pair whose lfsr is below 0.05.

    If the store has the counts of shared donors, they are drawn beside it, and a pair with fewer
    than four is grey, as untested. If it has a comparison, the two groups are drawn instead, with a
    dot on each pair that differs.

    Args:
        result: One gene of the store, such as ``store.sel(gene=...)``.
        figure: As in :func:`overview`.
        order: ``"store"`` keeps the order of the tissues. ``"cluster"`` puts correlated ones
            side by side.

    Returns:
        The figure.

    Example:
        >>> import tempfile, pandas as pd
        >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
        >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
        >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
        >>> out = f"{tempfile.mkdtemp()}/out.zarr"
        >>> store = jc.genes.estimate(tpm, out, samples=samples, progress=False)
        >>> figure = jc.plot.gene(store.sel(gene="B"))
    """
    if getattr(getattr(result, "cor", None), "dims", None) != ("tissue_a", "tissue_b"):
        raise ValueError("Pass one gene of a store, such as results.sel(gene=results.gene[0]).")
    if choose("order", order, ("store", "cluster")) == "cluster":
        positions = _clustered(result.cor.values)
        result = result.isel(tissue_a=positions, tissue_b=positions)
    figure = Figure() if figure is None else figure
    figure.set_layout_engine("constrained")
    title = " ".join(filter(None, (str(result.symbol.values), str(result.gene.values))))
    if "cor_a" in result:
        return _groups(result, title, figure)
    counted, p = "n" in result, len(result.cor)
    figure.set_size_inches(13 if counted else 11.5, 11)
    ratios = [6, 1] if counted else [1]
    axes = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
    title += "" if result.converged else " (did not converge)"
    others = ~np.eye(p, dtype=bool)
    untested = others & (result.n.values < MIN_SHARED if counted else False)
    shown = np.where(untested, np.nan, result.cor.values)
    heatmap(shown, labels=list(result.tissue_a.values), ax=axes[0])
    axes[0].set_aspect("auto")  # with a fixed one the layout cuts long labels off
    axes[0].tick_params(labelsize=min(10, 480 / p))
    notes = [f"grey: untested, with under {MIN_SHARED} shared donors"] * counted
    if "lfsr" in result and counted:
        rows, columns = np.nonzero((result.lfsr.values < 0.05) & others & ~untested)
        axes[0].scatter(columns, rows, s=min(200 / p, 30), color="black", linewidths=0)
        notes.insert(0, "dots: lfsr < 0.05")
    axes[0].set_title(f"{title}\n{'; '.join(notes)}".strip(), parse_math=False, fontsize=14)
    if counted:
        counts = np.ma.masked_less(result.n.values, MIN_SHARED)
        colors = colormaps["viridis"].with_extremes(bad="0.6")
        scale = LogNorm(MIN_SHARED, max(int(result.n.max()), 10))
        figure.colorbar(
            axes[1].imshow(counts, cmap=colors, norm=scale),
            cax=axes[1].inset_axes((0, -0.15, 1, 0.07)),
            orientation="horizontal",
        )
        axes[1].set(xticks=[], yticks=[], title="Shared donors")
    return figure


def all_genes(table: Any, usual: Any) -> Figure:
    """The ``summary`` command's figure: the tissues' usual pattern, and the genes around it."""
    figure = Figure((16, 10), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(2.3, 1))
    left, right = (figure.add_subfigure(grid[i]) for i in range(2))
    order = _clustered(usual.to_numpy())
    pattern = usual.mask(np.eye(len(usual), dtype=bool)).iloc[order, order]
    title = f"The mean of {len(table):,} genes (grey: never tested)"
    heatmap(pattern, title=title, ax=left.subplots())
    tested = table.mean_cor.notna().any()
    means = table.mean_cor if tested else table.mean_cor_all
    label = f"a gene's mean over {'its tested' if tested else 'all'} pairs"
    spread = next((k for k in ("departure", "calls") if table[k].notna().any()), None)
    top, *bottom = right.subplots(2 if spread else 1, squeeze=False)[:, 0]
    top.hist(means.dropna(), bins=min(max(len(table) // 4, 5), 80))
    top.set(xlabel=label, ylabel="genes")
    for ax in bottom:
        x, y = means.to_numpy(float), table[spread].to_numpy(float, na_value=np.nan)
        ax.scatter(x, y, s=14 if len(x) < 2000 else 2, alpha=0.6, linewidths=0, rasterized=True)
        ax.set(xlabel=label, ylabel="calls" if spread == "calls" else "departure from the pool")
        for i in {*np.argsort(-x)[:2], *np.argsort(-y)[:3]}:
            name = table.symbol.iloc[i] or table.index[i]
            ax.annotate(name, (x[i], y[i]), ha="right", va="bottom", parse_math=False)
    return figure


fill_arguments(globals()[name] for name in __all__)
