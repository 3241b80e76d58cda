"""Draw a random field as a sum of waves, which works for any length and any places."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import draws
from .._numerics.factors import safe_sqrt
from .._numerics.keys import split_key
from .._space.domain import Domain
from .matern import Matern

_WAVES = 512
# So many cells are summed at a time, which bounds the memory.
_CELLS = 8192

Sampler = Callable[[PRNGKeyArray], Float[Array, " cell"]]


def wave_sampler(domain: Domain, matern: Matern) -> Sampler:
    """A function that draws a field of unit variance at the cells that are not masked."""
    if any(domain.geometry.periods):
        return _around_rings(domain, matern)
    points, dtype = domain.points(domain.places), matern.length.dtype
    points = (points - points.mean(axis=0)).astype(dtype)

    def draw(key: PRNGKeyArray) -> Array:
        wave_key, phase_key, tail_key = split_key(key, 3)
        wavenumbers = _wavenumbers(matern, (points.shape[1], _WAVES), wave_key, tail_key)
        phases = 2 * math.pi * draws.uniform(phase_key, (_WAVES,), dtype)

        def at(x: Array | np.ndarray) -> Array:
            return math.sqrt(2 / _WAVES) * jnp.cos(x @ wavenumbers + phases).sum(axis=-1)

        if len(points) <= _CELLS:
            return at(points)
        return lax.map(jax.checkpoint(at), points, batch_size=_CELLS)

    return draw


def _around_rings(domain: Domain, matern: Matern) -> Sampler:
    """Waves run along the open axes. Each has amplitudes that are a field on the periodic ones."""
    periods, dtype = domain.geometry.periods, matern.length.dtype
    closed = [k for k, period in enumerate(periods) if period]
    others = [k for k, period in enumerate(periods) if not period]
    rings = [_ring(domain.axes[k], periods[k], len(closed)) for k in closed]
    shape, axes = tuple(lags.size for lags, _ in rings), tuple(range(-len(closed), 0))
    distances = np.sqrt(sum(x**2 for x in np.ix_(*(lags for lags, _ in rings))))
    nodes = np.ravel_multi_index(np.ix_(*(index for _, index in rings)), shape).ravel()
    count = int(np.clip(2**20 // distances.size, 16, _WAVES // 4)) if others else 1
    lines = np.meshgrid(*(domain.axes[k] - domain.axes[k].mean() for k in others), indexing="ij")
    points = np.reshape(lines, (len(others), -1 if others else 1)).T.astype(dtype)

    def draw(key: PRNGKeyArray) -> Array:
        wave_key, white_key, tail_key = split_key(key, 3)
        wavenumbers = _wavenumbers(matern, (len(others), count), wave_key, tail_key)
        if others:
            correlations = jax.vmap(lambda k: matern.across(distances, k))(wavenumbers.T)
        else:
            correlations = matern(distances)[None]
        spectra = jnp.maximum(jnp.fft.rfftn(correlations, axes=axes).real, 0)
        variance = jnp.fft.irfftn(spectra.sum(axis=0), shape).ravel()[0]
        white = jnp.fft.rfftn(draws.normal(white_key, (2, count, *shape), dtype), axes=axes)
        coloured = white * safe_sqrt(spectra / variance).astype(white.dtype)
        amplitudes = jnp.fft.irfftn(coloured, shape, axes).reshape(2 * count, -1)[:, nodes]
        phases = points @ wavenumbers
        field = jnp.hstack([jnp.cos(phases), jnp.sin(phases)]) @ amplitudes
        field = field.reshape([domain.shape[k] for k in others + closed])
        return field.transpose(np.argsort(others + closed).tolist()).ravel()[domain.cells]

    return draw


def _wavenumbers(
    matern: Matern, shape: tuple[int, int], key: PRNGKeyArray, tail_key: PRNGKeyArray
) -> Float[Array, "axis wave"]:
    """Draws from the correlation's spectrum: Student's t, with 2ν degrees of freedom."""
    dtype = matern.length.dtype
    wavenumbers = draws.normal(key, shape, dtype) / matern.length
    if matern.smoothness == math.inf:
        return wavenumbers
    normals = draws.normal(tail_key, (int(2 * matern.smoothness), shape[1]), dtype)
    return wavenumbers / jnp.sqrt(jnp.maximum(jnp.mean(normals**2, axis=0), 1e-12))


def _ring(axis: np.ndarray, period: float, rings: int) -> tuple[np.ndarray, np.ndarray]:
    """The lags of an even ring that holds a periodic axis, and each cell's node on it."""
    turns = (axis - axis[0]) / period
    size = axis.size
    if not np.allclose(turns * size, np.round(turns * size), 0, 1e-2):
        # Uneven cells move to the nearest node of a far finer ring.
        size = 1 << max(math.ceil(math.log2(4 * size)), min(12, 16 // rings))
    return np.fft.fftfreq(size) * period, np.round(turns * size).astype(int) % size
