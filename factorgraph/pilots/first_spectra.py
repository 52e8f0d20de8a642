"""The spectra and the noise of a varying matrix, from its pilots alone."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from ..numerics.arrays import Array, take_frames
from ..numerics.linear import cholesky_factor
from . import spectra, tracking
from .constant import user_powers
from .sites import MatrixBelief, MatrixSites, outer
from .tiles import Tiling
from .varying import VaryingMatrix

#: A centre is read from the shortest lag at which pilots resemble each other by this share of the most that they do.
ENOUGH_RESEMBLANCE = 0.25
#: The rough fit that parts the users takes a spread of this many cycles over that lag, and this signal-to-noise ratio.
ROUGH_SPREAD_OVER_LAG = 0.08
ROUGH_SNR = 100.0
#: Where the pilots say nothing of a spread, it is this many cycles over a tile, give or take so many steps.
USUAL_SPREAD_OVER_TILE = 0.05
USUAL_STEPS_OFF = 4.0
#: The evidence is taken on the first so many pilot frames of a tile, in enough tiles to hold so many observations.
MOST_PILOTS_A_TILE = 256
ENOUGH_OBSERVATIONS = 2000
MOST_TILES = 4
#: The noise is sought between these shares of the signal.
LEAST_NOISE_SHARE = 1e-9
MOST_NOISE_SHARE = 1e3
#: The search ends within this many steps and octaves of the noise, and that many nats. The data frames refine it.
CLOSE_ENOUGH = 2.0
CLOSE_IN_NATS = 8.0
#: Centres that rest on a short span must gain this many nats for each user, and as much again.
PRICE_OF_A_CENTRE = 3.0


class Window(NamedTuple):
    """The n pilot frames of a tile."""

    #: (n, n): their covariance if the matrix changed only by its phases.
    covariance: Array
    #: (n, n): how far apart they are on both axes, as a row-major place in a tile.
    lags: Array
    #: (n, N).
    observations: Array


class Fit(NamedTuple):
    #: Those of the spreads that all users share, a factor on their powers, and the noise level.
    steps: Array
    scale: float
    level: float
    #: −ln P(y).
    cost: float


def first_prior(
    sites: MatrixSites, observations: Array, tiling: Tiling, symbol_power: float
) -> tuple[VaryingMatrix, Array]:
    """From the pilots' sites, and the observations (B, T, N). Gives each block's noise level too."""
    found = [
        _of_block(take_frames(sites, slice(block, block + 1)), observations[block], tiling, symbol_power)
        for block in range(len(observations))
    ]
    priors, levels = zip(*found, strict=True)
    powers, centres, steps = (np.concatenate([prior[field] for prior in priors]) for field in range(3))
    return VaryingMatrix(powers, centres, steps, tiling, symbol_power), np.array(levels)


def _of_block(sites: MatrixSites, y: Array, tiling: Tiling, symbol_power: float) -> tuple[VaryingMatrix, float]:
    roots = np.sqrt(sites.weights[0].max(axis=1, keepdims=True))
    symbols = roots * sites.symbols[0]
    rough = _rough_prior(symbols, roots * y, tiling, symbol_power)
    matrices = rough.mean(sites, 0)
    fitted = np.matvec(matrices, sites.symbols[0])
    centres = rough.centres[0]
    if np.iscomplexobj(y):
        centres = _centres_by_user(symbols, roots * (y - fitted) * (sites.weights[0] > 0), matrices, rough)
    is_pilot = symbols.any(axis=1)
    powers = user_powers(MatrixBelief(matrices[None, is_pilot], np.zeros((1, 1, 1, 1, 1))))[0]
    # An observation that is missing takes its rough fit.
    filled = roots * np.where(sites.weights[0] > 0, y, fitted)

    def fit_about(centres: Array) -> Fit:
        windows = _windows(symbols * np.sqrt(powers), filled, roots[:, 0] > 0, centres, tiling)
        return _most_evident(windows, rough.steps[0, 0], tiling)

    fit = fit_about(centres)
    # A centre from a short span of pilots is mostly noise, and the frames beyond would be read with it.
    is_partial = tracking.are_partial(tracking.first_spans(np.flatnonzero(is_pilot), tiling, 1), tiling)[0]
    if centres[:, is_partial].any():
        unturned = np.where(is_partial, 0, centres)
        rival = fit_about(unturned)
        if rival.cost < fit.cost + PRICE_OF_A_CENTRE * (1 + len(centres)):
            fit = rival
            centres = unturned
    powers = fit.scale * powers / fit.level
    return rough._replace(powers=powers[None], centres=centres[None], steps=0 * rough.steps + fit.steps), fit.level


def _rough_prior(symbols: Array, y: Array, tiling: Tiling, symbol_power: float) -> VaryingMatrix:
    """One centre for all users, from the phase between pilots that resemble each other, and a wide spread."""
    users = symbols.shape[1]
    centre = np.zeros(2)
    steps = np.zeros(2, int)
    symbols = symbols.reshape(*tiling.grid, users)
    for axis, length in enumerate(tiling.shape):
        lag = _shortest_lag(symbols, axis, length)
        spread = USUAL_SPREAD_OVER_TILE / length if lag is None else ROUGH_SPREAD_OVER_LAG / lag
        steps[axis] = spectra.step_of(spread).round()
        if lag is not None and np.iscomplexobj(y):
            resemblance = spectra.lagged_product(symbols, axis, lag)
            product = np.vdot(resemblance, spectra.lagged_product(y.reshape(*tiling.grid, -1), axis, lag))
            centre[axis] = np.angle(product) / (2 * np.pi * lag)
    powers = np.full((1, users), ROUGH_SNR / np.max(np.sum(np.abs(symbols) ** 2, axis=2)))
    return VaryingMatrix(powers, np.tile(centre, (1, users, 1)), np.tile(steps, (1, users, 1)), tiling, symbol_power)


def _shortest_lag(symbols: Array, axis: int, length: int) -> int | None:
    """For symbols on the grid, (·, ·, K). None if no two pilots along this axis resemble each other."""
    lines = np.moveaxis(symbols.compress(symbols.any(axis=(axis, 2)), axis=1 - axis), axis, 0)
    return _shortest_lag_along(lines.astype(complex).tobytes(), lines.shape, length)


@lru_cache(maxsize=32)
def _shortest_lag_along(entries: bytes, shape: tuple[int, ...], length: int) -> int | None:
    """Of the lines that have pilots, which most blocks share."""
    lines = np.frombuffer(entries, complex).reshape(shape)
    # Σ|xᴴ·x'|² at each lag is the autocorrelation of x·xᴴ.
    spectrum = np.abs(np.fft.fft(outer(lines, lines), 2 * len(lines), axis=0)) ** 2
    resemblance = np.fft.ifft(spectrum.sum(axis=(1, 2, 3))).real[1:length]
    if not np.any(resemblance > 1e-9 * np.sum(np.abs(lines) ** 4)):
        return None
    return 1 + int(np.argmax(resemblance >= ENOUGH_RESEMBLANCE * resemblance.max()))


def _centres_by_user(symbols: Array, residuals: Array, matrices: Array, rough: VaryingMatrix) -> Array:
    """Each user's own, (K, 2), from its pilots with the other users' rough fits taken away."""
    tiling = rough.tiling
    centres: Array = rough.centres[0].copy()
    spacings = pilot_spacings(symbols, tiling)
    for user, own in enumerate(symbols.T):
        views = own.conj()[:, None] * (residuals + own[:, None] * matrices[..., user])
        for axis, lag in enumerate(spacings[user].tolist()):
            if lag:
                product = spectra.lagged_product(views.reshape(*tiling.grid, -1), axis, lag).sum()
                centres[user, axis] = np.angle(product) / (2 * np.pi * lag)
    return centres


def pilot_spacings(symbols: Array, tiling: Tiling) -> Array:
    """How far apart each user's pilots are on each axis, (K, 2), for symbols (T, K); 0 where no two are in line."""
    grids = np.abs(symbols.T).reshape(-1, *tiling.grid, 1)
    return np.array([[_shortest_lag(own, axis, size) or 0 for axis, size in enumerate(tiling.shape)] for own in grids])


def _windows(symbols: Array, y: Array, is_heard: Array, centres: Array, tiling: Tiling) -> list[Window]:
    by_tile = [tile.frames[is_heard[tile.frames]] for tile in tiling.tiles]
    by_tile = [frames for frames in by_tile if symbols[frames].any()]
    count = min(-(-ENOUGH_OBSERVATIONS // (by_tile[0].size * y.shape[1])), MOST_TILES, len(by_tile))
    windows = []
    for index in ((np.arange(count) + 0.5) * len(by_tile) / count).astype(int):
        places = tiling.places(by_tile[index])
        chosen = np.argsort(places[:, np.argmax(tiling.shape)], kind="stable")[:MOST_PILOTS_A_TILE]
        frames = by_tile[index][chosen]
        turned = symbols[frames] * spectra.rotation(centres, places[chosen])
        down, across = np.abs(places[chosen].T[:, :, None] - places[chosen].T[:, None])
        windows.append(Window(turned @ turned.conj().T, down * tiling.shape[1] + across, y[frames]))
    return windows


def _whitened(window: Window, correlations: Array, noise: float) -> tuple[Array, Array]:
    """The observations, and the Cholesky factor of their covariance."""
    covariance = window.covariance * correlations.take(window.lags)
    covariance.reshape(-1)[:: len(covariance) + 1] += noise
    # The transpose is in Fortran order. It is the conjugate, so the observations are conjugated too.
    root = cholesky_factor(covariance.T)
    solve = lapack.ztrtrs if np.iscomplexobj(root) else lapack.dtrtrs
    white, _ = solve(root, window.observations.conj(), lower=True)
    return white, root


def _most_evident(windows: list[Window], start: Array, tiling: Tiling) -> Fit:
    signal = np.mean([np.trace(window.covariance).real / len(window.covariance) for window in windows])
    count = sum(window.observations.size for window in windows)
    parts = 2 if np.iscomplexobj(windows[0].observations) else 1
    usual = np.array([spectra.step_of(USUAL_SPREAD_OVER_TILE / length) for length in tiling.shape])
    lags_by_axis = [np.arange(length) for length in tiling.shape]

    def fit(point: Array) -> tuple[float, float]:
        """−ln P(y), and the overall scale that makes it least. The point is two steps, and log₂(noise/signal)."""
        down, across = map(spectra.correlation, point[:2], lags_by_axis)
        correlations = np.outer(down, across)
        misfit = 0.0
        log_determinant = 0.0
        for window in windows:
            white, root = _whitened(window, correlations, signal * 2 ** point[2])
            misfit += np.vdot(white, white).real
            log_determinant += 2 * white.shape[1] * np.log(root.diagonal().real).sum()
        of_fit = parts / 2 * (count * np.log(misfit / count) + log_determinant)
        return float(of_fit + np.sum(np.square((point[:2] - usual) / USUAL_STEPS_OFF)) / 2), misfit / count

    def cost(point: Array) -> float:
        return fit(point)[0]

    bounds = [(0.0, float(spectra.narrowest_step(length))) for length in tiling.shape]
    bounds.append((np.log2(LEAST_NOISE_SHARE), np.log2(MOST_NOISE_SHARE)))
    first = np.array([*start, -np.log2(ROUGH_SNR)], float)
    simplex = first + np.vstack([np.zeros(3), 3 * np.eye(3)])
    limits_of_search = {"initial_simplex": simplex, "xatol": CLOSE_ENOUGH, "fatol": CLOSE_IN_NATS}
    options: dict[str, Any] = {"method": "Nelder-Mead", "options": limits_of_search}
    limits = optimize.Bounds(*np.transpose(bounds))
    best = optimize.minimize(cost, first, bounds=limits, **options).x
    least_cost, scale = fit(best)
    # Rounding goes towards the wider spread.
    return Fit(np.floor(best[:2]).astype(int), scale, float(scale * signal * 2 ** best[2]), least_cost)
