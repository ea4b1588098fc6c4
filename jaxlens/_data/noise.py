"""The noise of maps: a mask, uneven depth, correlations, and templates to marginalize.

Maps are handled whitened: multiplied by R, the symmetric root of each pixel's inverse covariance,
and with the templates projected out. Their noise then has the covariance

    1 + sqrt(area) Y X Y^T sqrt(area) + F^-1 X' F,

where Y is the synthesis and F the FFT. X and X' are the power of the correlated noise, by l and by
Fourier mode, over that of the white noise.
"""

import copy

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data import fourier_modes
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.spins import by_spin
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis


@pytree(
    leaves=("root", "root_qu", "correlated", "by_mode", "mean_by_mode"),
    static=("grid", "letters", "box"),
)
class PixelNoise:
    """`by_mode` is X' on the half plane. `mean_by_mode` is the isotropic noise most like it."""

    shares: Array | float = 1.0  # of each pixel's area, for which it stands

    def __init__(self, obs: MapObservation):
        self.grid, self.letters = obs.grid, obs.fields.replace("QU", "EB")
        self.root, self.root_qu = _symmetric_root(obs.inverse_variance, obs.inverse_covariance_qu)
        self.correlated, self.box = obs.correlated_noise, obs._box
        self.by_mode, self.mean_by_mode = None, None
        if self.box is not None and obs.fourier_noise is not None:
            self.by_mode, last = fourier_modes.half_plane(obs.fourier_noise), obs.beam.shape[-1] - 1
            weight = fourier_modes.mean_by_multipole(self.box, 1 / (1 + self.by_mode), last)
            weight = jnp.broadcast_to(weight, obs.beam.shape)
            weight = by_spin(lambda rows, _: 0 * rows + rows.mean(0), weight, self.letters)
            self.mean_by_mode = jnp.maximum(power(weight, -1) - 1, 0)

    @property
    def excess(self) -> Array | None:
        """By l, the power of all correlated noise."""
        parts = [part for part in (self.correlated, self.mean_by_mode) if part is not None]
        return sum(parts[1:], parts[0]) if parts else None

    @property
    def observed(self) -> Array:
        return self.root != 0

    def masked(self, maps: Array) -> Array:
        return jnp.where(self.observed, maps, 0)

    def polarized(self) -> "PixelNoise":
        """That of Q and U alone."""
        part = copy.copy(self)
        part.letters, part.root = "EB", self.root[-2:]
        for name in ("correlated", "by_mode", "mean_by_mode", "shares"):
            if isinstance(rows := getattr(self, name), Array):
                setattr(part, name, rows[-2:])
        return part

    def areas(self) -> Array:
        return self.shares * per_pixel(self.grid, self.grid.weights, self.root.dtype)

    def inverse_variance(self) -> Array:
        return self.root**2 if self.root_qu is None else (self.root**2).at[-2:].add(self.root_qu**2)

    def whiten(self, maps: Array) -> Array:
        """R times the maps. It is its own transpose."""
        if self.root_qu is None:
            return self.root * maps
        return (self.root * maps).at[-2:].add(self.root_qu * maps[:-3:-1])

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten` in the observed pixels, and 0 in the others."""
        maps = whitened * power(self.root, -1)
        if self.root_qu is None:
            return maps
        coupling = self.root_qu * power(self.root[-2:], -1)
        return maps.at[-2:].set((maps[-2:] - coupling * maps[:-3:-1]) / (1 - coupling.prod(0)))

    def log_determinants(self) -> Array:
        """Of the white noise's covariance: the share of each pixel of each map."""
        shares = -2 * jnp.log(jnp.where(self.observed, self.root, 1))
        if self.root_qu is None:
            return shares
        return shares.at[-2:].add(
            -jnp.log1p(-(self.root_qu**2) * power(self.root[-2:], -1).prod(0))
        )

    def synthesis(self, alm: Array) -> Array:
        return by_spin(lambda a, spin: synthesis(a, self.grid, spin=spin), alm, self.letters)

    def adjoint_synthesis(self, maps: Array, lmax: int) -> Array:
        def adjoint(part: Array, spin: int) -> Array:
            return adjoint_synthesis(part, self.grid, lmax=lmax, spin=spin)

        return by_spin(adjoint, maps, self.letters)

    def correlated_gain(self) -> Array:
        return jnp.where(self.observed, jnp.sqrt(self.areas() / self.shares), 0)

    def filtered(self, whitened: Array, weights: Array) -> Array:
        """By weights of the box's modes, within the mask."""
        assert self.box is not None
        observed = self.observed[: len(whitened)]
        maps = fourier_modes.filtered(observed * whitened, weights, self.grid, self.box)
        return observed * maps

    def correlated_covariance(self, whitened: Array) -> Array:
        added = (
            jnp.zeros_like(whitened)
            if self.by_mode is None
            else self.filtered(whitened, self.by_mode)
        )
        if self.correlated is None:
            return added
        gain = self.correlated_gain()
        alm = self.adjoint_synthesis(gain * whitened, self.correlated.shape[-1] - 1)
        return added + gain * self.synthesis(alms.scale(alm, self.correlated))

    def draw(self, key: Array, lmax: int) -> Array:
        """Whitened. See `random_field` for `lmax`."""
        white = jnp.where(
            self.observed, jax.random.normal(key, self.root.shape, self.root.dtype), 0
        )
        if self.box is not None and self.by_mode is not None:
            shape = len(self.root), *self.box.shape
            modes = jnp.fft.rfft2(jax.random.normal(jax.random.fold_in(key, 3), shape, white.dtype))
            modes *= power(self.by_mode, 0.5)
            white += self.masked(fourier_modes.maps_of(modes, self.grid, self.box))
        if self.correlated is None:
            return white
        field = random_field(jax.random.fold_in(key, 1), self.correlated, lmax)
        return white + self.correlated_gain() * self.synthesis(field)


def random_field(key: Array, spectra: Array, lmax: int) -> Array:
    """Its multipoles up to `lmax` do not depend on how far the spectra reach. So neither do the
    simulations of an analysis, to speak of.
    """
    field, top = alms.random(key, spectra, lmax), spectra.shape[-1] - 1
    if top == lmax:
        return field
    beyond = spectra.at[..., : lmax + 1].set(0)
    return alms.resize(field, top) + alms.random(jax.random.fold_in(key, 1), beyond)


def _symmetric_root(diagonal: Array, qu: Array | None) -> tuple[Array, Array | None]:
    """For a 2 x 2 matrix W it is (W + sqrt(det W)) / sqrt(trace W + 2 sqrt(det W))."""
    root = power(diagonal, 0.5)
    if qu is None:
        return root, None
    # In units of the trace, so that the determinant cannot overflow.
    trace = diagonal[-2:].sum(0)
    shares, off = diagonal[-2:] * power(trace, -1), qu * power(trace, -1)
    shift = power(shares.prod(0) - off**2, 0.5)
    norm = power(trace / (1 + 2 * shift), 0.5)
    return root.at[-2:].set((shares + shift) * norm), off * norm
