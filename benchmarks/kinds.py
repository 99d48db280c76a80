"""The kinds of data on which ``calibration`` tries each promise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import signal, stats

import jaxcorpcor as jc

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _same(x: np.ndarray, rng: Any) -> np.ndarray:
    return x


def _series(phi: float) -> Change:
    def change(x: np.ndarray, rng: Any) -> np.ndarray:
        before = phi * rng.permutation(x[:, :1])
        return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], x, 1, before)[0]

    return change


def _recurring(period: Callable[[int], int]) -> Change:
    def change(x: np.ndarray, rng: Any) -> np.ndarray:
        rows = np.arange(x.shape[1]) % period(x.shape[1])
        return 0.8**0.5 * rng.permutation(x)[:, rows] + 0.2**0.5 * x

    return change


def _resampled(x: np.ndarray, rng: Any) -> np.ndarray:
    """The later half of the rows are copies of earlier ones, drawn at random."""
    half = -(-x.shape[1] // 2)
    return x[:, np.append(np.arange(half), rng.integers(half, size=x.shape[1] - half))]


def _gaps(share: Callable[[Any, int, int], np.ndarray]) -> Change:
    return lambda x, rng: np.where(rng.random(x.shape[1:]) < share(rng, *x.shape[1:]), np.nan, x)


def _gaps_of_gtex(rng: Any, n: int, p: int) -> np.ndarray:
    x = jc.simulate.gtex_genes(jax.random.key(0), 1).x[0]
    return np.isnan(x)[np.ix_(np.arange(n) % len(x), np.arange(p) % x.shape[1])]


def _loadings(rng: Any, count: int, p: int, strong: float, usual: float) -> np.ndarray:
    """One factor, with which 3% of the datasets have the correlation ``strong``."""
    level = np.where(np.arange(count) < 0.03 * count, strong, usual)[:, None, None]
    return np.sqrt(level) * rng.uniform(0.8, 1.1, (count, 1, p))


def _factors(noise: float) -> Callable[..., np.ndarray]:
    def loadings(rng: Any, count: int, p: int) -> np.ndarray:
        b = rng.normal(size=(3, p)) + 0.5 * rng.normal(size=(count, 3, p))
        return b / np.sqrt(np.sum(b**2, axis=1, keepdims=True) + noise**2)

    return loadings


_POISSON = stats.poisson(-np.log(0.7))
# The first of each is the ordinary case. Values are functions of a normal one, with mean 0.
KINDS: dict[str, dict[Any, Any]] = {
    "shape": dict.fromkeys(
        [(n, 54) for n in (100, 5, 12, 30, 1000)]
        + [(100, p) for p in (2, 3, 8, 300)]
        + [(12, 3), (30, 8)]
    ),
    "signal": {
        "none": lambda rng, count, p: np.zeros((count, 1, p)),
        "weak": functools.partial(_loadings, strong=0.15, usual=0.15),
        "strong in 3%": functools.partial(_loadings, strong=0.8, usual=0.15),
        **{f"3 factors, noise {noise}": _factors(noise) for noise in (1, 0.1, 0.001)},
    },
    "values": {
        "normal": lambda x: x,
        "log-normal": lambda x: np.exp(x) - np.exp(0.5),
        "t, 3 degrees": lambda x: np.interp(x, _GRID, stats.t(3).ppf(stats.norm.cdf(_GRID))),
        "5% ones": lambda x: (x > stats.norm.isf(0.05)) - 0.05,
        "counts, 70% zeros": lambda x: (
            np.digitize(x, stats.norm.isf(_POISSON.sf(range(8)))) - _POISSON.mean()
        ),
    },
    "order": {
        "none": _same,
        **{f"AR(1) of {phi}": _series(phi) for phi in (0.3, 0.6, 0.9)},
        "season of 52": _recurring(lambda n: 52),
        "3 visits, stacked": _recurring(lambda n: -(-n // 3)),
    },
    "rows": {
        "alike": _same,
        "one volatility": lambda x, rng: x * np.exp(0.5 * rng.normal(size=(*x.shape[:2], 1))),
        "each twice": lambda x, rng: x[:, np.arange(x.shape[1]) // 2],
        "resampled": _resampled,
    },
    "units": {
        "equal": _same,
        "1e-6 to 1e6": lambda x, rng: x * np.logspace(-6, 6, x.shape[2]),
        "offset of 1e9": lambda x, rng: x + 1e9,
    },
    "gaps": {
        "none": _same,
        "as in GTEx": _gaps(_gaps_of_gtex),
        "3 columns at 90%": _gaps(lambda rng, n, p: 0.9 * (np.arange(p) >= max(p - 3, 2))),
    },
    "weights": {
        "none": None,
        "geometric": lambda n: 0.02 ** (np.arange(n) / n),
        "nearly all on two rows": lambda n: np.where(np.arange(n) < 2, 1, 1e-3),
    },
}
ORDINARY = {what: next(iter(values)) for what, values in KINDS.items()}
_GRID = np.linspace(-6, 6, 1201)


def cells(seed: int, mixed: int) -> list[dict[str, Any]]:
    """One kind changed at a time, with no signal and with some; then several, drawn at random."""
    rng = np.random.default_rng(seed)
    single = [ORDINARY | {what: kind} for what in KINDS for kind in KINDS[what]]
    single += [cell | {"signal": "strong in 3%"} for cell in single]
    drawn = [
        ORDINARY
        | {
            what: list(kinds)[rng.integers(len(kinds))]
            for what, kinds in KINDS.items()
            if what == "shape" or (what not in ("signal", "weights") and rng.random() < 0.6)
        }
        for _ in range(mixed)
    ]
    return list({name_of(cell): cell for cell in single + drawn}.values())


def name_of(cell: dict[str, Any]) -> str:
    changed = (kind for what, kind in cell.items() if what != "shape" and kind != ORDINARY[what])
    return "; ".join(["{} x {}".format(*cell["shape"]), *changed])


def rows_of(cell: dict[str, Any], b: np.ndarray, n: int, rng: Any) -> np.ndarray:
    """n rows for each set of loadings ``b``, complete and in equal units."""
    order, values, rows = (KINDS[what][cell[what]] for what in ("order", "values", "rows"))
    common, own = (order(rng.normal(size=(len(b), n, k)), rng) for k in b.shape[1:])
    return rows(values(common @ b + np.sqrt(1 - np.sum(b**2, axis=1, keepdims=True)) * own), rng)


def draw(cell: dict[str, Any], count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Datasets, and their true correlations."""
    rng, (n, p) = np.random.default_rng(seed), cell["shape"]
    kind = {what: KINDS[what].get(value) for what, value in cell.items()}
    b = kind["signal"](rng, count, p)
    x = rows_of(cell, b, n, rng)
    for what in ("units", "gaps"):
        x = kind[what](x, rng)
    # Mehler's formula gives the correlation of any function of two normal values.
    weights = np.sqrt(stats.norm.pdf(_GRID))
    hermite = np.linalg.qr(weights[:, None] * np.polynomial.hermite_e.hermevander(_GRID, 12))[0]
    shares = (hermite.T @ (weights * kind["values"](_GRID)))[1:] ** 2
    truth = np.polynomial.polynomial.polyval(b.mT @ b, np.append(0, shares / shares.sum()))
    return x, truth
