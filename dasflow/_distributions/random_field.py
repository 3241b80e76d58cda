"""A Gaussian random field, which never forms its covariance matrix."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arguments.values import NON_NEGATIVE, POSITIVE, Range, random_key, setting, size
from .._errors import ArgumentError
from .._jax.memory import check_square
from .._jax.precision import full_precision
from .._jax.trees import is_traced
from .._numerics import draws
from .._numerics.covariance import check_size
from .._numerics.factors import safe_sqrt
from .._numerics.keys import split_key
from .._space.domain import Domain
from .._space.geometry import Geometry
from .._structures.layout import Layout, flat_covariance
from .structured import Structurable

# Off a regular grid, a draw is the sum of this many waves.
_WAVES = 512
# Beyond this many lengths a correlation counts as nothing, by smoothness.
_REACH = {0.5: 8.0, 1.5: 6.0, 2.5: 5.0, math.inf: 4.0}


class RandomField(Structurable):
    """A Gaussian prior in which nearby cells are correlated. Leaves and layers are independent.

    On an evenly spaced grid it is drawn by Fourier transforms. Elsewhere, as on the sphere, a draw
    is a sum of random waves, with the exact covariance and nearly Gaussian values.

    Args:
        mean: a field, or a tree of them.
        variance: a scalar, or one for each leaf or cell.
        length: the correlation's length scale L, in the domain's units. On the sphere it goes by
            straight distances, in km.
        domain: where the cells are. The default has an xarray field's coordinates, or else the
            first leaf's shape with cells one unit apart.
        smoothness: Matérn's ν: 0.5 gives exp(-r / L), 1.5 and 2.5 are smoother, and the default is
            their limit exp(-r² / 2L²).
    """

    mean: Float[Array, " state"]
    variances: Float[Array, "..."]
    length: Float[Array, ""]
    domain: Domain
    smoothness: float = eqx.field(static=True)
    _torus: tuple[int, ...] | None = eqx.field(static=True)  # the grid with its padding

    states_argument: ClassVar = "mean", 0

    @classmethod
    def flat_arguments(cls, given: dict[str, Any], layout: Layout) -> dict[str, Any]:
        first = layout.leaves[0]
        domain = given.get("domain")
        if domain is None and first.field is not None:
            field = given["mean"] if layout.is_one_array else given["mean"][first.name]
            domain = Domain(field.rename(None))
        domain = domain or Domain(*first.shape)
        for leaf in layout.leaves:
            domain.check_holds(leaf, "`RandomField`")
        variance = flat_covariance(given.get("variance"), layout, "`variance`")
        return given | {"variance": variance, "domain": domain}

    def __init__(
        self,
        mean: Any,
        variance: Any,
        length: Any,
        domain: Domain | None = None,
        *,
        smoothness: float = math.inf,
    ):
        self.mean = setting(mean, "mean", ndim=(1,))
        self.variances = setting(variance, "variance", NON_NEGATIVE, ndim=(0, 1)).astype(
            self.mean.dtype
        )
        self.length = setting(length, "length", POSITIVE).astype(self.mean.dtype)
        self.domain, self.smoothness = domain or Domain(self.mean.size), float(smoothness)
        check_size(self.variances, self.mean.size, "variance")
        if self.smoothness not in _REACH:
            raise ArgumentError(
                f"`smoothness` must be one of {list(_REACH)}, but got {smoothness}."
            )
        if self.mean.size % self.domain.cells.size:
            raise ArgumentError(
                f"`mean` has {self.mean.size} entries, but the domain {self.domain.cells.size} "
                f"cells."
            )
        # There is room for `tune` to double the length.
        reach = (
            None if is_traced(length) else 2 * _REACH[self.smoothness] * float(np.asarray(length))
        )
        self._torus = _torus(self.domain, reach)

    def ranges(self) -> dict[str, Range]:
        return {"variances": NON_NEGATIVE, "length": POSITIVE}

    @property
    def variance(self) -> Float[Array, " state"]:
        """The variance of each variable."""
        return jnp.broadcast_to(self.variances, self.mean.shape)

    @property
    @full_precision
    def cov(self) -> Float[Array, "state state"]:
        """The covariance matrix, for the filters that hold one."""
        check_square(self.mean.size, self.mean.dtype, "The covariance matrix")
        if self._torus is None:
            points = self._points()
            correlation = self._correlation(
                Geometry((0.0,) * points.shape[1]).distances(points, points)
            )
        else:
            index = np.unravel_index(self.domain.cells, self.domain.shape)
            correlation = jnp.fft.irfftn(self._spectrum(), self._torus)[
                tuple(k[:, None] - k for k in index)
            ]
        layers = jnp.eye(self.mean.size // len(correlation), dtype=self.mean.dtype)
        deviations = safe_sqrt(self.variance)
        return jnp.kron(layers, correlation) * jnp.outer(deviations, deviations)

    @full_precision
    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n state"]:
        """Draw `n` states."""
        fields = size(n, "n") * self.mean.size // self.domain.cells.size
        draw = self._by_waves if self._torus is None else self._by_transform
        unit = lax.map(draw(), split_key(random_key(key, "`sample`"), fields))
        return self.mean + safe_sqrt(self.variance) * unit.reshape(-1, self.mean.size)

    def _correlation(self, distances: np.ndarray) -> Array:
        r = distances.astype(self.mean.dtype) / self.length
        if self.smoothness == math.inf:
            return jnp.exp(-(r**2) / 2)
        r = math.sqrt(2 * self.smoothness) * r
        return jnp.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[self.smoothness]

    def _spectrum(self) -> Array:
        """That of the correlation on the torus, less any negative part, with unit variance."""
        torus = self._torus or ()
        lags = [
            np.fft.fftfreq(n, 1 / n) * _step(x)
            for n, x in zip(torus, self.domain.axes, strict=True)
        ]
        distances = np.sqrt(sum(lag**2 for lag in np.meshgrid(*lags, indexing="ij", sparse=True)))
        spectrum = jnp.maximum(jnp.fft.rfftn(self._correlation(distances)).real, 0)
        return spectrum / jnp.fft.irfftn(spectrum, torus).ravel()[0]

    def _by_transform(self) -> Any:
        torus, amplitudes, domain = self._torus or (), safe_sqrt(self._spectrum()), self.domain

        def draw(key: PRNGKeyArray) -> Array:
            white = jnp.fft.rfftn(draws.normal(key, torus, self.mean.dtype))
            field = jnp.fft.irfftn(white * amplitudes.astype(white.dtype), torus)
            field = field[tuple(map(slice, domain.shape))].ravel()
            return field if field.size == domain.cells.size else field[domain.cells]

        return draw

    def _by_waves(self) -> Any:
        points, dtype = self._points(), self.mean.dtype

        def draw(key: PRNGKeyArray) -> Array:
            wave_key, phase_key, tail_key = split_key(key, 3)
            wavenumbers = draws.normal(wave_key, (points.shape[1], _WAVES), dtype) / self.length
            if self.smoothness < math.inf:  # Student's t, with 2ν degrees of freedom
                normals = draws.normal(tail_key, (int(2 * self.smoothness), _WAVES), dtype)
                wavenumbers /= jnp.sqrt(jnp.mean(normals**2, axis=0))
            phases = 2 * math.pi * draws.uniform(phase_key, (_WAVES,), dtype)
            return math.sqrt(2 / _WAVES) * jnp.cos(points.astype(dtype) @ wavenumbers + phases).sum(
                axis=1
            )

        return draw

    def _points(self) -> np.ndarray:
        """Points in a flat space. An axis that wraps around becomes a circle of its length."""
        points, columns = self.domain.points(self.domain.places), []
        for x, period in zip(points.T, self.domain.geometry.periods, strict=True):
            radius = period / (2 * math.pi)
            columns += (
                [radius * np.cos(x / radius), radius * np.sin(x / radius)]
                if period
                else [x - x.mean()]
            )
        return np.stack(columns, axis=1)


def _step(axis: np.ndarray) -> float:
    return abs(axis[-1] - axis[0]) / max(axis.size - 1, 1) or 1.0


def _torus(domain: Domain, reach: float | None) -> tuple[int, ...] | None:
    """A periodic grid that holds the domain with no false neighbours, if a small one does."""
    from scipy.fft import next_fast_len

    if domain.geometry.is_sphere:
        return None
    sizes = []
    for axis, period in zip(domain.axes, domain.geometry.periods, strict=True):
        step = _step(axis)
        is_even = np.allclose(np.abs(np.diff(axis)), step, rtol=1e-3)
        if not is_even or (period and not np.isclose(period, step * axis.size, rtol=1e-3)):
            return None
        if not period and (reach is None or reach > 4 * step * axis.size):
            return None
        room = math.ceil((reach or 0) / step)
        sizes.append(axis.size if period else next_fast_len(max(axis.size + room, 2 * room), True))
    return tuple(sizes)
