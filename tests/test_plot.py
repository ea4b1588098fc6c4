import types

import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlens as jl
from tests.oracles import white_alm

GRID = jl.grids.healpix(32)
X, Y, Z = hp.pix2vec(32, np.arange(GRID.npix))


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def test_the_sky_is_healpys_mollweide_view():
    values = X + 2 * Y + 3 * Z
    image = drawn(jl.plot.sky, values, GRID).images[0].get_array()
    expected = hp.projector.MollweideProj(xsize=800).projmap(values, lambda *v: hp.vec2pix(32, *v))
    both = ~image.mask & np.isfinite(expected)
    assert both.mean() > 0.77 and np.abs(image - expected)[both].max() < 0.25


def test_a_zoom_is_healpys_gnomonic_view():
    values = X + 2 * Y + 3 * Z
    ax = drawn(jl.plot.zoom, values, GRID, theta=np.radians(30), phi=np.radians(100), degrees=20)
    projection = hp.projector.GnomonicProj(rot=(100, 60), xsize=400, reso=3)
    expected = projection.projmap(values, lambda *v: hp.vec2pix(32, *v))
    assert np.abs(ax.images[0].get_array() - expected).max() < 0.15


def test_a_patch_is_drawn_as_its_rings_with_the_rest_missing():
    patch = GRID.patch(1, 2, -0.5, 1)
    inside, padded = GRID.indices_of(patch), np.full(GRID.npix, np.nan)
    padded[inside] = Y[inside]
    own = drawn(jl.plot.zoom, Y[inside], patch, phi=-0.4, degrees=30).images[0].get_array()
    expected = drawn(jl.plot.zoom, padded, GRID, phi=-0.4, degrees=30).images[0].get_array()
    assert 0.2 < own.mask.mean() < 0.4
    np.testing.assert_array_equal(own.filled(9), expected.filled(9))


def test_missing_pixels_and_rings_are_blank():
    band = GRID.band(0, np.pi / 2)
    values = np.where(Z[: band.npix] > 0.5, jl.io.UNSEEN, 1)
    image = drawn(jl.plot.sky, values, band).images[0].get_array()
    assert image.max() == image.min() == 1
    assert (~image.mask).mean() == pytest.approx(np.pi / 4 / 4, rel=0.12)


def test_spectra_are_scaled_and_binned():
    ell = np.arange(1.0, 200)
    cl = np.r_[0, 2 * np.pi / (ell * (ell + 1))]
    np.testing.assert_allclose(drawn(jl.plot.spectra, cl).lines[0].get_ydata(), 1)
    ax = drawn(jl.plot.spectra, {"signal": cl**2}, n0=np.r_[np.inf, 3 * cl[1:] ** 2], bins=9)
    assert [line.get_label() for line in ax.lines] == ["signal", "$N_0$"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.full(9, 6 * np.pi))


def test_negative_values_stay_in_sight(rng):
    solid, dotted = drawn(jl.plot.spectra, np.array([0, 0, 1.0, -1])).lines
    assert solid.get_ydata()[0] > 0 and dotted.get_ydata()[1] == pytest.approx(6 / np.pi)
    truth = white_alm(rng, 80)
    assert drawn(jl.plot.correlation, -truth, truth).get_ylim()[0] < -1


def test_correlation_and_history(rng):
    truth, noise = white_alm(rng, 80, batch=(2,))
    ax = drawn(jl.plot.correlation, {"same": 2 * truth, "noisy": truth + noise}, truth, bins=1)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([1, 0.5**0.5], abs=0.02)
    result = types.SimpleNamespace(history=[jl.Step(0, d, 4, True, 1) for d in (3, 0.1)])
    assert list(drawn(jl.plot.history, result).lines[0].get_ydata()) == [3, 0.1]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="expected one real map"):
        drawn(jl.plot.sky, [X, Y], GRID)
    with pytest.raises(ValueError, match="colatitude in radians"):
        drawn(jl.plot.zoom, X, GRID, theta=45)
    with pytest.raises(ValueError, match="expected real C_l"):
        drawn(jl.plot.spectra, np.ones((2, 9)))
