"""A quantity is converted or refused. Its unit is never dropped."""

import astropy.units as u
import healpy as hp
import jax
import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.table import Column, MaskedColumn

import jaxlens as jl
from jaxlens.compat import lenspyx
from jaxlens.compat.lenspyx import utils_hp
from tests.oracles import relative_error, white_alm

GRID, ALM, MAP = jl.grids.healpix(2), np.ones(15, complex), np.ones(48)
MASK, BEAM = np.arange(48) < 5, np.ones(5)


class Foreign(np.ndarray):
    """As pint's and xarray's arrays, which name their unit in `units`."""

    units = "kelvin"


@pytest.mark.parametrize(
    "angles",
    [
        lambda degrees: degrees * u.deg,
        lambda degrees: Angle(degrees * 60, "arcmin"),
        lambda degrees: Column(degrees, unit="deg"),
        lambda degrees: [degrees[0] * u.deg, np.radians(degrees[1])],
    ],
    ids=["quantity", "angle", "column", "list"],
)
def test_angles_are_converted(rng, angles):
    alm, (theta, phi) = white_alm(rng, 4, 0), hp.pix2ang(2, [1, 13])
    found = jl.synthesis_at(alm, angles(np.degrees(theta)), angles(np.degrees(phi)))
    assert relative_error(found, hp.alm2map(alm, 2)[[1, 13]]) < 1e-6


def test_an_angle_beside_a_traced_one_is_converted():
    def at(theta):
        return jl.synthesis_at(ALM, [theta, 60 * u.deg], 0.0)

    first, second = np.asarray(jax.jit(at)(np.pi / 3))
    assert first == pytest.approx(second, 1e-12)


def test_lenspyxs_angles_are_converted():
    expected = hp.gauss_beam(np.radians(0.5), 99)
    np.testing.assert_allclose(utils_hp.gauss_beam(30 * u.arcmin, 99), expected)
    band = lenspyx.get_geom(GRID).restrict(80 * u.deg, 100 * u.deg, False)
    np.testing.assert_allclose(band.theta, [np.pi / 2])


def test_what_has_no_dimension_is_a_number():
    expected = jl.alm.scale(ALM, 0.5 * BEAM)
    for half in (50 * BEAM * u.percent, 0.5 * BEAM * u.one, Column(0.5 * BEAM)):
        np.testing.assert_allclose(jl.alm.scale(ALM, half), expected)


@pytest.mark.parametrize(
    "maps",
    [
        MAP * u.K,
        [MAP, MAP * u.K],
        [[1 * u.K] * 48],
        Column(MAP, unit="K"),
        MaskedColumn(MAP, mask=MASK, unit="K"),
        np.ma.array(MAP * u.K, mask=MASK),
        [np.ma.array(MAP, mask=MASK), MAP * u.K],
        MAP.view(Foreign),
    ],
    ids=lambda maps: type(maps).__name__,
)
def test_a_map_with_a_unit_is_refused(maps):
    with pytest.raises(TypeError, match=r"maps has the unit '(K|kelvin)'.*to_value"):
        jl.analysis(maps, GRID, lmax=4)


def forecast(spectra=None, noise=1.0):
    spectra = spectra or jl.default_spectra()
    return jl.forecast(spectra, "T", beam=BEAM, noise=noise, lmax_potential=2)


REFUSED = {
    "theta has the unit 'K'.*converts to rad": lambda: jl.synthesis_at(ALM, 1 * u.K, 0.0),
    "alm has the unit 'mK'": lambda: jl.synthesis(ALM * u.mK, GRID),
    "noise has the unit 'mK2'": lambda: forecast(noise=1 * u.mK**2),
    "spectra.pp has the unit 'deg4'": lambda: forecast(jl.Spectra(pp=BEAM * u.deg**4)),
    "epsilon is <Quantity": lambda: jl.synthesis_at(ALM, 1.0, 0.0, epsilon=1e-5 * u.K),
    "lmax is <Quantity": lambda: jl.analysis(MAP, GRID, lmax=4 / u.deg),
    "cls has the unit 'K2'": lambda: lenspyx.synfast({"tt": BEAM * u.K**2}, geometry=GRID),
    "gclm has the unit 'K'": lambda: lenspyx.alm2lenmap(ALM * u.K, 0 * ALM, GRID),
    "dlms has the unit 'deg'": lambda: lenspyx.alm2lenmap(ALM, ALM * u.deg, GRID),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_units_are_refused(message):
    with pytest.raises(TypeError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    "make",
    [
        lambda angle: GRID.band(angle(0.5), angle(2.0)),
        lambda angle: GRID.patch(0.5, 2.0, angle(0.1), angle(2.0)),
        lambda angle: jl.grids.RingGrid(angle(np.array([1.0, 2.0])), 0, 4, 1.0),
    ],
    ids=["band", "patch", "rings"],
)
def test_grids_do_not_take_degrees_for_radians(make):
    try:
        grid = make(lambda radians: np.degrees(radians) * u.deg)
    except (TypeError, u.UnitsError) as error:
        assert "dimensionless" in str(error) or "unit 'deg'" in str(error)
    else:
        np.testing.assert_allclose(grid.angles(), make(lambda radians: radians).angles())
