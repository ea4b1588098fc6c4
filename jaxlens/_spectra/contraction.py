"""The Gaussian covariance of two quadratic forms of isotropic fields.

Every response and every N0 is one: they differ only in the forms and in the fields' spectra.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spin_basis import correlated_terms, entries_of, shares_of
from jaxlens._spectra.wigner import Correlations, ladder_factor


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """A field that is quadratic in the fields X. With A = `plain` and B = `moved` it is

        q = -div sum_k (A_k X) grad (B_k X),    or without the derivatives    sum_k (A_k X) (B_k X).

    The former comes with the curl of the same vector. Both arrays are `(terms, rows, fields, l)`,
    with a row for each of `letters`, and the product sums over T, Q and U. The latter may have a
    matrix on those between its two factors: the `coupling`.
    """

    plain: Array
    moved: Array
    letters: str = dataclasses.field(metadata={"static": True})
    has_gradient: bool = dataclasses.field(default=True, metadata={"static": True})
    coupling: Array | None = None

    def between_two(self) -> "Form":
        """For X = (X_1, X_2), with one leg from each and symmetric in them."""

        def acting_on(matrix: Array, leg: int) -> Array:
            fields = matrix.shape[2]
            return jnp.pad(matrix, [(0, 0), (0, 0), (leg * fields, (1 - leg) * fields), (0, 0)])

        plain = jnp.concatenate([acting_on(self.plain, leg) for leg in (0, 1)]) / 2
        moved = jnp.concatenate([acting_on(self.moved, leg) for leg in (1, 0)])
        return dataclasses.replace(self, plain=plain, moved=moved)


def lensing_form(letters: str, response: Array) -> Form:
    """With A = 1 and B = R: the change of the fields' covariance that a potential causes."""
    unit = matrices.diagonal_matrix(jnp.ones_like(response[0]))
    return Form(unit[None], response[None], letters)


def distortion_form(letters: str, signal: Array, coupling: Array) -> Form:
    """The same for a field f that adds f `coupling` X to the Stokes parameters X."""
    form = lensing_form(letters, signal)
    return dataclasses.replace(form, has_gradient=False, coupling=coupling)


def contract(first: Form, second: Form, cross: Array, lmax_potential: int) -> Array:
    """The cross spectrum of two forms, as `(2, L)`: the gradient's, then the curl's.

    `cross` is M, the `(fields, fields, l)` spectra of the first's fields with the second's. Wick's
    theorem leaves two products. Without the derivatives, and with a prime for the second, they are

        (A M A'^T)_l1 (B M B'^T)_l2 + (A M B'^T)_l1 (B M A'^T)_l2.
    """
    if second.has_gradient and not first.has_gradient:
        return contract(second, first, matrices.transpose(cross), lmax_potential)
    lmax, dtype = cross.shape[-1] - 1, cross.dtype
    sides = [
        (first.plain, second.plain),
        (first.moved, second.moved),
        (first.plain, second.moved),
        (first.moved, second.plain),
    ]
    stacked = jnp.stack([jnp.einsum("axil,ijl,byjl->abxyl", a, cross, b) for a, b in sides], 2)
    aa, bb, ab, ba = range(len(sides))

    # A gradient is a sum of two parts, in which the derivative raises or lowers the spin. Each is a
    # ladder factor times one 3j symbol; the curl is their difference. A product of two 3j symbols
    # is an integral over cos(theta),
    #     (l1 l2 L; a1 a2 a) (l1 l2 L; b1 b2 b) = 1/2 int d(l1, a1, b1) d(l2, a2, b2) d(L, a, b),
    # so the sums over l1 and l2 separate, each into a correlation function of a matrix M:
    #     xi = sum_l (2 l + 1) / 4 pi M^(s1 s2)_l ladder(s1, up1) ladder(s2, up2)
    #          d(l, s1 + up1, s2 + up2).
    # Each factor below is one xi, as (M, s1, up1, s2, up2), and consecutive ones multiply.
    # Reversing every spin leaves a term as it is, so the first derivative is always a raising.
    up1, ups = int(first.has_gradient), (1, -1) if second.has_gradient else (0,)
    pairs, products = correlated_terms(
        *(entries_of(f.letters, f.coupling) for f in (first, second))
    )
    terms = list(itertools.product(ups, pairs))
    factors = [
        factor
        for up2, ((a1, b1), (a2, b2)) in terms
        for factor in (
            (aa, -a1, 0, -a2, 0),
            (bb, b1, up1, b2, up2),
            (ab, -a1, 0, b2, up2),
            (ba, b1, up1, -a2, 0),
        )
    ]
    # M^(s1 s2) = sum_XY share(X, s1) share(Y, s2) M^XY.
    entries = np.zeros((len(factors), *stacked.shape[2:-1]), dtype)
    for entry, (matrix, s1, _, s2, _) in zip(entries, factors, strict=True):
        entry[matrix] = np.outer(shares_of(first.letters, s1), shares_of(second.letters, s2))
    ladders = [ladder_factor(lmax, *f[1:3]) * ladder_factor(lmax, *f[3:]) for f in factors]
    turns = [(up1 + b1 - a1, up2 + b1 - a1) for up2, ((a1, b1), _) in terms]
    indices = list(dict.fromkeys(turns))
    top = max(lmax_potential, *(abs(a) for a, _ in indices))
    correlations = Correlations(2 * lmax + 2 + top)
    functions = correlations.sum(
        jnp.einsum("fmxy,abmxyl->abfl", entries, stacked) * np.array(ladders, dtype)[None, None],
        [(s1 + a, s2 + b) for _, s1, a, s2, b in factors],
    )
    # With I(up2) = int d(L, up1, up2) sum_s1s2 (xi_AA xi_BB + xi_AB xi_BA), two gradients give
    # pi L (L + 1) [I(1) +- I(-1)], one gives 2 pi sqrt(L (L + 1)) I(0), and none 2 pi I(0).
    functions = functions.reshape(-1, len(terms), 2, 2, functions.shape[-1])
    by_term = jnp.sum(functions[..., 0, :] * functions[..., 1, :], axis=(0, 2))
    choice = np.array([[turn == index for turn in turns] for index in indices])

    def integrals(weights: Array) -> Array:
        integrands = (choice * jnp.tile(weights, len(ups))).astype(dtype) @ by_term
        return correlations.integral(integrands, indices, top)

    ladder = ladder_factor(lmax_potential, 0, up1).astype(dtype)
    if second.has_gradient:
        same, opposite = integrals(products.real)
        return np.pi * ladder**2 * jnp.stack([same + opposite, same - opposite])
    if first.has_gradient:  # the curl has the parity of a rotation
        parts = jnp.concatenate([integrals(products.real), integrals(products.imag)])
        return 2 * np.pi * ladder * parts
    # A coupling that changes the spin by s is averaged over directions, which needs L >= s.
    lowest = np.maximum(np.arange(lmax_potential + 1), np.abs(indices)[:, :1])
    total = jnp.take_along_axis(integrals(products.real), lowest, axis=1).sum(0)
    return jnp.pad(2 * np.pi * total[None], [(0, 1), (0, 0)])
