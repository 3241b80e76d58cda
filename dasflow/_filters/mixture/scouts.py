"""How `Patches` pass through the model: as a few scouts each, at the cost of plain members.

A patch of n variables sends a pair of scouts along each of its principal axes, and a pair at its
centre. Where they land gives its new mean, its covariance, and how the dynamics have bent it, as in
the second-order divided-difference filter (Nørgaard, Poulsen and Ravn, 2000).
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.departures import has_peaks, standard_moments
from ..._distributions.ensemble import Ensemble, log_weights_or_equal
from ..._distributions.weights import running_shares
from ..._jax.trees import built, replace
from ..._numerics.angles import nearest_turn
from ..._numerics.factors import basis_and_factor
from .patches import Patches, spreads_of, tempered

# Where in its own share of the weight a member picks a scout. At a simple fraction, rounding would
# decide between scouts of equal weight.
_OFFSET = math.pi / 6
# A patch counts as bent once what no linear map explains is this many times the noise.
_ABOVE_NOISE = 4.0
# The scouts have scattered if their bends hold this part of the whole variance.
_SCATTERED = 0.4
# So they have if what no linear map explains holds this part, and has the kurtosis of rare jumps.
_SEEN, _JUMPY = 0.02, 10.0
# If it holds this part in a variable with several peaks, some have leapt from one to another.
# In more variables than these, the members' neighbourhoods would be the worse guide even so.
_BETWEEN_PEAKS, _FEW_VARIABLES = 0.05, 3

Members = Float[Array, "member n"]
Scouts = Float[Array, "patch scout n"]


class ScoutedEnsemble(Ensemble):
    """Equally weighted members, and behind them the weighted patches that they were drawn from.

    Equal members would round each mode's weight in every cycle, and drop a mode below 1 / N. So the
    filter goes on from the patches, unless someone has changed the members since.

    Attributes:
        scouts: those of each patch.
        patch_log_weights: the patches' weights.
        is_scouted: whether those two are in use. If not, the members are all that there is.
        drawn: the members as the filter left them, in one row.
    """

    scouts: Scouts
    patch_log_weights: Float[Array, " patch"]
    is_scouted: Bool[Array, ""]
    drawn: Float[Array, " member*n"]

    def __init__(self, members: Members, patches: int):
        self.particles, self.log_weights, self.drawn = members, None, members.ravel()
        (N, n), dtype = members.shape, members.dtype
        each = N // patches // least_scouts(n) * least_scouts(n)
        self.scouts = members[: patches * each].reshape(patches, each, n)
        self.patch_log_weights = jnp.full(patches, -math.log(patches), dtype)
        self.is_scouted = jnp.asarray(False)

    @property
    def follows_scouts(self) -> Bool[Array, ""]:
        return self.is_scouted & jnp.all(self.particles.ravel() == self.drawn)

    @property
    def weighted_scouts(self) -> Ensemble:
        _, each, n = self.scouts.shape
        log_weights = jnp.repeat(self.patch_log_weights, each) - math.log(each)
        return built(Ensemble, particles=self.scouts.reshape(-1, n), log_weights=log_weights)

    @property
    def _in_use(self) -> Ensemble:
        """The weighted scouts and some spare members of no weight, or else the members."""
        scouts, follows = self.weighted_scouts, self.follows_scouts
        padded = jnp.concatenate([scouts.particles, self.particles[scouts.members :]])
        spare = (0, self.members - scouts.members)
        own = jnp.pad(log_weights_or_equal(scouts), spare, constant_values=-jnp.inf)
        return built(
            Ensemble,
            particles=jnp.where(follows, padded, self.particles),
            log_weights=jnp.where(follows, own, log_weights_or_equal(self)),
        )

    def with_patches(self, patches: Patches, members: Members) -> Self:
        """An analysis: these patches, with these draws from them."""
        scale = spreads_of(patches.centres, tempered(patches.log_weights))
        scale = jnp.sqrt(scale**2 + jnp.mean(jnp.sum(patches.factors**2, axis=1), axis=0))
        standard = lax.stop_gradient(patches.factors / scale)
        axes = jnp.linalg.eigh(standard @ standard.mT)[1].mT @ patches.factors
        scouts = patches.centres[:, None] + _pattern(self.scouts) @ axes
        new = replace(self, scouts=scouts, patch_log_weights=patches.log_weights)
        return new._showing(members, jnp.asarray(True))

    def advanced(self, run: Callable[[Members], Members]) -> Self:
        """The forecast. Its members are picked from the scouts, so all are states of the model."""
        follows, scouts = self.follows_scouts, self.weighted_scouts
        moved = run(self._in_use.particles)
        # The same picks in every forecast, so that each member stays on one path through a gap.
        levels = (np.arange(self.members, dtype=moved.dtype) + _OFFSET) / self.members
        picks = jnp.searchsorted(running_shares(scouts.weights), levels, method="scan_unrolled")
        members = jnp.where(follows, moved[picks], moved)
        follows &= jnp.all(jnp.isfinite(moved**2))
        landed = jnp.where(follows, moved, members)[: scouts.members].reshape(self.scouts.shape)
        return replace(self, scouts=landed)._showing(members, follows)

    def landed_patches(self) -> tuple[Patches, Float[Array, " n"], Bool[Array, ""]]:
        """The patches that the scouts now show.

        Also the part of a patch's variance that is due to bends, for each variable, and whether the
        scouts have stayed together well enough to be read so.
        """
        pattern, (count, each, n) = _pattern(self.scouts), self.scouts.shape
        centres = self.scouts[:, 0] + jnp.mean(self.scouts - self.scouts[:, :1], axis=1)
        A = self.scouts - centres[:, None]
        slopes = pattern.T @ A / each
        rest = A - pattern @ slopes
        pairs = A.reshape(count, -1, 2, n + 1, n)
        midpoints = jnp.mean(pairs, axis=(1, 2))
        bends = (midpoints[:, :n] - midpoints[:, n:]) / (n + 1)

        # Scouts at the centre part by the model's noise alone, which would pass for bends too.
        attention = tempered(self.patch_log_weights)
        noise = attention @ jnp.var(pairs[:, :, :, n].reshape(count, -1, n), axis=1, ddof=1)
        unexplained = attention @ jnp.sum(rest**2, axis=1) / (each - n - 1)
        random = lax.stop_gradient(jnp.minimum(_ratio(_ABOVE_NOISE * noise, unexplained), 1))
        rows = jnp.concatenate([slopes, rest * jnp.sqrt(random / each)], axis=1)
        basis, factors = jax.vmap(basis_and_factor)(rows)
        bends *= jnp.sqrt(1 - random)
        bent = _ratio(2 * attention @ jnp.sum(bends**2, axis=1), attention @ jnp.mean(A**2, axis=1))
        patches = Patches(self.patch_log_weights, centres, factors, basis[:, :n], bends)
        return patches, lax.stop_gradient(bent), ~self._have_scattered(rest, random)

    def _have_scattered(self, rest: Scouts, random: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether wide bends, or noise that leaps, have left patches that no Gaussian describes."""
        weights, scouts = jnp.exp(self.patch_log_weights), self.weighted_scouts
        unexplained = weights @ jnp.mean(rest**2, axis=1)
        kurtosis = weights @ jnp.mean(_ratio(rest**2, unexplained) ** 2, axis=1)
        part = _ratio(unexplained, scouts.variance)
        moments = standard_moments(scouts.particles, scouts.weights[:, None])
        may_leap = has_peaks(*moments, scouts.effective_size) & (part > _BETWEEN_PEAKS)
        may_leap &= len(part) <= _FEW_VARIABLES
        is_jumpy = (kurtosis > _JUMPY) & (part > _SEEN)
        return jnp.any(may_leap | is_jumpy | ((1 - random) * part > _SCATTERED))

    @property
    def _plain(self) -> Ensemble:
        return built(Ensemble, particles=self.particles, log_weights=None)

    def _moved(self, change: Callable[[Members], Members]) -> Self:
        scouts = change(self.weighted_scouts.particles).reshape(self.scouts.shape)
        return replace(self, scouts=scouts)._showing(change(self.particles), self.follows_scouts)

    def _gathered(self, period: Any) -> Self:
        """A patch stays whole, even where that takes a scout beyond the turn of the members."""
        members = super()._gathered(period)
        first = nearest_turn(self.scouts[:, :1], members.mean, period)
        scouts = nearest_turn(self.scouts, first, period)
        return replace(self, scouts=scouts)._showing(members.particles, self.follows_scouts)

    def _showing(self, members: Members, is_scouted: Bool[Array, ""]) -> Self:
        members = lax.optimization_barrier(members)  # so that both copies are rounded alike
        return replace(self, particles=members, drawn=members.ravel(), is_scouted=is_scouted)


def least_scouts(variables: int) -> int:
    """How many a patch needs. With members to spare it sends the same ones several times."""
    return 2 * variables + 2


def _pattern(scouts: Scouts) -> np.ndarray:
    """Where a patch's scouts stand along its axes. They have mean 0 and covariance I."""
    _, each, n = scouts.shape
    half = math.sqrt(n + 1) * np.eye(n + 1, n, dtype=scouts.dtype)
    return np.tile(np.concatenate([half, -half]), (each // least_scouts(n), 1))


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)
