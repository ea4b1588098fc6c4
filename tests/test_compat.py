"""`jaxlens.compat.lenspyx` against lenspyx, with jax_enable_x64 off as in a lenspyx script."""

import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import ducc0
import healpy as hp
import jax
import lenspyx
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._native import kernels
from jaxlens.compat import lenspyx as ours
from tests.operations.test_single_precision import without_x64
from tests.oracles import multipoles, relative_error, smooth_potential, white_alm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LMAX, HEALPIX, rng = 12, ("healpix", {"nside": 4}), np.random.default_rng(0)
T, E, B = white_alm(rng, LMAX, 2, rows=3)
ELL = multipoles(8)[0]
DLM, CURL = (smooth_potential(rng, 8, 0.003) * np.sqrt(ELL * (ELL + 1)) for _ in range(2))


@pytest.fixture(autouse=True)
def like_a_lenspyx_script():
    threads = jl.num_threads()
    with without_x64():
        yield
        assert not jax.config.jax_enable_x64 and jl.num_threads() == threads


def assert_matches(actual, expected, tolerance=3e-7):
    assert type(actual) is type(expected)
    if isinstance(expected, np.ndarray):
        assert actual.dtype == expected.dtype and actual.flags.writeable
        assert relative_error(actual, expected) < tolerance
    else:
        for first, second in zip(actual, expected, strict=True):
            assert_matches(first, second, tolerance)


@pytest.mark.parametrize("name", ["alm2lenmap", "alm2lenmap_spin", "synfast", "get_geom"])
def test_the_arguments_are_lenspyxs(name):
    def arguments(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [(parameter.name, parameter.default) for parameter in parameters]

    assert arguments(ours) == arguments(lenspyx)


def test_alm2lenmap():
    for alm, dlms, options in [
        (T, DLM, {"nthreads": 3}),
        ([T], [DLM], {"epsilon": 1e-6}),
        ([T, E], [DLM, None], {}),
        (np.array([T, E, B]), np.array([DLM, CURL]), {}),
        ([T, E], DLM, {"pol": False}),
        ([T, E, B, T], DLM, {}),
        (T, DLM, {"epsilon": 1e-5}),
    ]:
        results = (module.alm2lenmap(alm, dlms, HEALPIX, **options) for module in (ours, lenspyx))
        assert_matches(*results, 3 * options.get("epsilon", 1e-7))


def test_alm2lenmap_spin():
    for gclm, spin in [(T, 0), (E, 2), ([E, None], 2), ([E, B], 2), (np.array([E, B]), 1)]:
        arguments = gclm, [DLM, CURL], spin, HEALPIX
        assert_matches(ours.alm2lenmap_spin(*arguments), lenspyx.alm2lenmap_spin(*arguments))


@pytest.mark.parametrize(
    "geometry",
    [
        HEALPIX,
        ("gl", {"lmax": 16}),
        ("gl", {"lmax": 16, "good_size_real": False}),
        ("gl", {"lmax": 16, "nphi": 40}),
        ("thingauss", {"lmax": 300, "smax": 2}),
        ("tgl", {"lmax": 300, "smax": 0, "good_size_real": False}),
        ("cc", {"ntheta": 9, "nphi": 14}),
        ("f1", {"ntheta": 9, "nphi": 14}),
    ],
)
def test_get_geom(geometry):
    actual, expected = ours.get_geom(geometry), lenspyx.get_geom(geometry)
    for name in ("theta", "phi0", "nph", "ofs", "weight"):
        found, wanted = getattr(actual, name), getattr(expected, name)
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(found, wanted, 1e-11)
    assert (actual.npix(), actual.fsky()) == pytest.approx((expected.npix(), expected.fsky()))


def test_the_transforms_of_a_geometry():
    def results(geom):
        sizes = LMAX, LMAX, 1
        scalar, maps = geom.alm2map(T, *sizes), geom.alm2map_spin(np.array([E, B]), 2, *sizes)
        return [
            geom.synthesis(T, 0, *sizes),
            geom.map2alm(scalar.copy(), *sizes),
            geom.map2alm_spin(maps.copy(), 2, *sizes),
            geom.adjoint_synthesis(maps, 2, *sizes, apply_weights=False),
            geom.synthesis(E[None], 1, *sizes, mode="GRAD_ONLY"),
            geom.adjoint_synthesis(maps.copy(), 1, *sizes, mode="GRAD_ONLY"),
        ]

    assert_matches(results(ours.get_geom(HEALPIX)), results(lenspyx.get_geom(HEALPIX)), 1e-12)


@pytest.mark.parametrize("rotation", [False, True])
def test_dlm2angles(rotation):
    """Releases of lenspyx that lack it have the same angles inside, from this function of ducc0."""
    geom, dlms = lenspyx.get_geom(HEALPIX), np.array([DLM, CURL])
    rings = {"theta": geom.theta, "phi0": geom.phi0, "nphi": geom.nph, "ringstart": geom.ofs}
    alpha = geom.synthesis(dlms, 1, 8, 8, 1)
    expected = ducc0.misc.get_deflected_angles(**rings, deflect=alpha.T, calc_rotation=rotation)
    for given in (geom, ours.get_geom(HEALPIX)):
        assert_matches(ours.dlm2angles(dlms, given, calc_rotation=rotation), expected, 1e-13)
    peer = lenspyx.remapping.deflection(geom, DLM, None, dclm=CURL, epsilon=1e-10)
    np.testing.assert_allclose(peer._get_ptg(), expected[:, :2], atol=1e-12)


def test_synfast_has_lenspyxs_spectra_and_lenses_what_it_returns():
    lmax, geometry = 96, ("gl", {"lmax": 127})
    cl = np.r_[0, 0, np.ones(lmax - 1)]
    cls = {"tt": 4 * cl, "ee": cl, "te": cl, "pp": 1e-11 * cl, "tp": 3e-6 * cl, "bb": 0 * cl}
    geom = lenspyx.get_geom(geometry)

    def spectra(module):
        maps, (alms, letters) = module.synfast(cls, geometry=geometry, alm=True, seed=1)
        assert letters == "tep" and list(maps) == ["T", "QU"]
        dlm = hp.almxfl(alms[2], np.sqrt(np.arange(lmax + 1) * np.arange(1, lmax + 2)))
        assert_matches((maps["T"], *maps["QU"]), lenspyx.alm2lenmap(alms[:2], dlm, geometry))
        t, (e, b) = (
            geom.map2alm(maps["T"], lmax, lmax, 1),
            geom.map2alm_spin(maps["QU"], 2, lmax, lmax, 1),
        )
        pairs = [(t, t), (e, e), (b, b), (t, e), (alms[2], alms[2]), (t, alms[2])]
        return [np.average(hp.alm2cl(*pair), weights=2 * np.arange(lmax + 1) + 1) for pair in pairs]

    np.testing.assert_allclose(spectra(ours), spectra(lenspyx), rtol=0.1)


def test_synfast_without_lensing_and_its_seed():
    def draw(module, seed):
        cls = {"tt": np.ones(9), "ee": np.ones(9)}
        return module.synfast(cls, 4, 2, HEALPIX, alm=True, seed=seed)

    def shapes(result):
        return jax.tree.map(np.shape, result)

    assert shapes(draw(ours, 1)) == shapes(draw(lenspyx, 1))
    assert_matches(draw(ours, 1)[0]["QU"], draw(lenspyx, 1)[0]["QU"], 1e-13)
    own = ours.utils_hp.synalms({"tt": np.ones(9), "ee": np.ones(9)}, 4, 2, seed=1)
    np.testing.assert_array_equal(draw(ours, 1)[1][0], own)
    first, again, other, unseeded = (draw(ours, seed)[0]["T"] for seed in (1, 1, 2, None))
    assert (first == again).all() and (first != other).all() and (first != unseeded).all()
    from_spectra = ours.synfast(jl.Spectra(tt=np.ones(9), ee=np.ones(9)), 4, 2, HEALPIX, seed=1)
    np.testing.assert_array_equal(from_spectra["T"], first)


def most_workers(call):
    kernels.start_recording()
    try:
        call()
    finally:
        regions = kernels.stop_recording()["regions"]
    return max(len(region["set_ups"]) for region in regions)


def test_nthreads_holds_for_its_call_alone_while_others_run(restore_threads):
    jl.set_num_threads(3)
    alm, geom = white_alm(rng, 128, 0), ours.get_geom(("healpix", {"nside": 64}))

    class Paused:
        """Coefficients that hold their call up once it has taken its settings."""

        def __init__(self):
            self.has_begun, self.may_end = threading.Event(), threading.Event()

        def __array__(self, dtype=None, copy=None):
            self.has_begun.set()
            assert self.may_end.wait(60)
            return alm

    def finish(paused, call):
        paused.may_end.set()
        call.result()

    def native():
        jl.synthesis(alm.astype(np.complex64), geom.grid).block_until_ready()

    first, second = Paused(), Paused()
    with ThreadPoolExecutor(2) as pool:
        calls = []
        for paused, nthreads in ((first, 1), (second, 2)):
            calls.append(pool.submit(geom.synthesis_deriv1, paused, 128, 128, nthreads))
            assert paused.has_begun.wait(60)
        found = [jl.num_threads(), most_workers(native)]
        found.append(most_workers(lambda: finish(first, calls[0])))
        found.append(most_workers(lambda: finish(second, calls[1])))
    assert found == [3, 3, 1, 2] and jl.num_threads() == 3


@pytest.mark.parametrize("nthreads", [1, 3])
def test_lensing_takes_nthreads(nthreads):
    geometry = "healpix", {"nside": 64}
    assert most_workers(lambda: ours.alm2lenmap(T, DLM, geometry, nthreads=nthreads)) == nthreads


def test_mistakes_are_named():
    ones = np.ones(5)
    for message, call in {
        "expected a name from healpix": lambda: ours.get_geom(("ecp", {})),
        r"is given \['lmax'\]; expected \['nside'\]": lambda: ours.get_geom(
            ("healpix", {"lmax": 4})
        ),
        "dlms has rows of shapes": lambda: ours.alm2lenmap(T, [DLM] * 3, HEALPIX),
        "cls holds 'tx'": lambda: ours.synfast({"tx": ones}),
        "correlation above 1": lambda: ours.synfast({"tt": ones, "ee": ones, "te": 2 * ones}),
        "no power": lambda: ours.synfast({"pp": ones}),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
