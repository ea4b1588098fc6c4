"""Correlated noise, foregrounds, coupled Q and U, templates and bands of multipoles."""

import healpy as hp
import jax
import numpy as np
import pytest
import scipy.linalg

import jaxlens as jl
from tests.oracles import ducc_synthesis, multipoles

LMAX, GRID = 5, jl.grids.healpix(2)
ONES, MAPS = np.ones(LMAX + 1), np.ones((3, GRID.npix))
LIMITS = {"lmax_unlensed": LMAX, "lmax_potential": 2}


def spoiled(array, value):
    """In the last row only, which a check of the first would miss."""
    array = np.array(array, float)
    array.reshape(-1, array.shape[-1])[-1, 3] = value
    return array


def observe(fields="TQU", **changes):
    options = {"beam": ONES, "inverse_variance": 1.0} | changes
    return jl.MapObservation(MAPS[: len(fields)], GRID, fields, **options)


def simulate(fields="TQU", key=None, **changes):
    options = {"beam": ONES, "grid": GRID, "inverse_variance": 1.0} | changes
    key = jax.random.key(0) if key is None else key
    return jl.simulate(key, jl.default_spectra(), fields, **options, **LIMITS)


@pytest.mark.parametrize("make", [observe, simulate])
@pytest.mark.parametrize("name", ["correlated_noise", "foreground"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (spoiled([ONES] * 3, -1), "is -1.0 at l = 3"),
        (spoiled(ONES, np.nan), "is nan at l = 3"),
        (spoiled(ONES, np.inf), "is inf at l = 3"),
        (ONES[:-1], r"has shape \(5,\); .* at least 5"),
        (np.ones((2, 6)), r"has shape \(2, 6\)"),
        (np.ones((3, 3, 6)), r"has shape \(3, 3, 6\)"),
        (1j * ONES, "has dtype complex"),
    ],
)
def test_a_bad_spectrum_is_named(make, name, value, message):
    with pytest.raises((TypeError, ValueError), match=f"^{name} {message}"):
        make(**{name: value})


@pytest.mark.parametrize("make", [observe, simulate])
@pytest.mark.parametrize(
    ("value", "others", "message"),
    [
        (spoiled(0 * MAPS[0], -1.5), {}, "holds -1.5 in pixel 3 .* positive"),
        (2.0, {"inverse_variance": MAPS * [[9], [1], [4]]}, "holds 2 in pixel 0 .* positive"),
        (0.5, {"inverse_variance": spoiled(MAPS, 0)}, "holds 0.5 in pixel 3"),
        (spoiled(0 * MAPS[0], np.nan), {}, "holds nan in pixel 3"),
        (0 * MAPS[:2], {}, r"has shape \(2, 48\)"),
        (np.zeros(47), {}, r"has shape \(47,\)"),
        (0.5, {"fields": "T"}, "is given, but fields is 'T'"),
    ],
)
def test_a_bad_coupling_is_named(make, value, others, message):
    with pytest.raises(ValueError, match=f"^inverse_covariance_qu {message}"):
        make(inverse_covariance_qu=value, **others)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lmin": 5, "lmax": 4}, "lmin of T is 5; expected at most its lmax, 4"),
        ({"lmin": (2, 2, 6)}, "lmin of B is 6; expected at most its lmax, 5"),
        ({"lmax": (5, 6, 5)}, "lmax of E is 6; expected at most the beam's last, 5"),
        ({"lmin": -1}, "lmin is -1"),
        ({"lmax": 1}, "lmax is 1"),
        ({"lmax": 4.5}, "lmax is 4.5; expected an integer"),
        ({"lmin": (2, 2)}, "lmin has 2 entries"),
        ({"lmin": 3, "lmax": 3, "beam": spoiled(ONES, 0)}, "beam is 0 from lmin to lmax"),
        ({"templates": MAPS}, r"templates has shape \(3, 48\); expected \(count, 3, 48\)"),
        ({"templates": MAPS[None, :2]}, r"templates has shape \(1, 2, 48\)"),
        ({"templates": spoiled([MAPS] * 2, np.nan)}, r"templates\[1\] holds nan in pixel 3 of U"),
        ({"templates": spoiled([MAPS], hp.UNSEEN)}, r"templates\[0\] .* not NaN or UNSEEN"),
    ],
)
def test_bad_bands_and_templates_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=f"^{message}"):
        observe(**changes)


@pytest.mark.parametrize("name", ["correlated_noise", "foreground", "inverse_covariance_qu"])
def test_coefficients_are_not_simulated_with_what_describes_maps(name):
    with pytest.raises(ValueError, match=f"^{name} is for maps"):
        simulate("TEB", grid=None, inverse_variance=None, noise=1.0, **{name: 0.5})


def test_masked_pixels_may_hold_anything():
    obs = observe(
        inverse_variance=spoiled(MAPS[0], 0),
        inverse_covariance_qu=spoiled(0.5 * MAPS[0], np.nan),
        templates=spoiled([MAPS], np.nan),
    )
    np.testing.assert_array_equal(obs.inverse_covariance_qu, spoiled(0.5 * MAPS[0], 0))


@pytest.mark.parametrize(("fields", "rows"), [("T", [0]), ("QU", [1, 2])])
def test_values_for_t_e_and_b_serve_the_observed_fields(fields, rows):
    spectra, lmin, lmax = np.outer([1, 2, 3], np.ones(9)), [2, 3, 1], [3, 5, 4]
    obs = observe(fields, correlated_noise=spectra, foreground=2 * spectra, lmin=lmin, lmax=lmax)
    np.testing.assert_array_equal(obs.correlated_noise, spectra[rows, : LMAX + 1])
    np.testing.assert_array_equal(obs.foreground, 2 * spectra[rows, : LMAX + 1])
    assert obs.used_multipoles == tuple((lmin[row], lmax[row]) for row in rows)
    assert obs.lmax == max(lmax[row] for row in rows)


def ducc_tqu(teb):
    parts = ducc_synthesis(teb[0], GRID, LMAX), ducc_synthesis(teb[1:], GRID, LMAX, spin=2)
    return np.vstack(parts).ravel()


def covariance_of(spectra):
    """Of the T, Q and U maps of a field with these spectra of T, E and B."""
    (ell, m), modes = multipoles(LMAX), []
    for row, index in np.ndindex(3, ell.size):
        for phase in (0.5**0.5, 0.5**0.5 * 1j) if m[index] else (1,):
            teb = np.zeros((3, ell.size), complex)
            teb[row, index] = phase * np.sqrt(spectra[row, ell[index]])
            modes.append(ducc_tqu(teb))
    return np.transpose(modes) @ modes


@pytest.mark.parametrize(
    "names", ["correlated_noise", "foreground", "inverse_covariance_qu", "all"]
)
def test_simulated_noise_has_the_stated_covariance(rng, names):
    ell, count = np.arange(LMAX + 1), 1500
    beam = np.exp(-ell * np.array([[0.1], [0.2], [0.2]]))
    weights = rng.uniform(1, 9, MAPS.shape) * (rng.random(GRID.npix) > 0.2)
    given = {
        "correlated_noise": np.outer([40, 3, 15], (ell >= 2) / (1 + ell)),
        "foreground": np.outer([1, 4, 0.5], (ell >= 2) / (1 + ell)),
        "inverse_covariance_qu": rng.uniform(-0.5, 0.95, GRID.npix) * weights[1:].prod(0) ** 0.5,
    }
    stated = given if names == "all" else {names: given[names]}
    excess, foreground, coupling = (stated.get(name, 0 * value) for name, value in given.items())

    def draw(key):
        sky = simulate(key=key, beam=beam, inverse_variance=weights, epsilon=1e-2, **stated)
        return sky.observation.maps, sky.lensed

    maps, lensed = map(np.asarray, jax.vmap(draw)(jax.random.split(jax.random.key(1), count)))
    seen, maps = weights.ravel() > 0, maps.reshape(count, -1)
    assert not maps[:, ~seen].any()
    noise = (maps - [ducc_tqu(teb * beam[:, multipoles(LMAX)[0]]) for teb in lensed])[:, seen]

    kept, off_diagonal = np.ix_(seen, seen), np.diag(np.r_[0 * coupling, coupling], GRID.npix)
    white = np.linalg.inv((np.diag(weights.ravel()) + off_diagonal + off_diagonal.T)[kept])
    sigma, area = scipy.linalg.sqrtm(white), hp.nside2pixarea(2)
    expected = white + area * sigma @ covariance_of(excess)[kept] @ sigma
    expected += covariance_of(foreground * beam**2)[kept]

    # Marchenko and Pastur bound the variance along every direction, and the mean is sharper still.
    ratios = scipy.linalg.eigvalsh(noise.T @ noise / count, expected)
    spread = 1.1 * np.sqrt(seen.sum() / count)
    assert (1 - spread) ** 2 < ratios.min() and ratios.max() < (1 + spread) ** 2
    assert ratios.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / noise.size))
