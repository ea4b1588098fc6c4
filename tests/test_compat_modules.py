"""The modules under `jaxlens.compat.lenspyx` against lenspyx's, as scripts use them."""

import importlib
import inspect

import lenspyx
import numpy as np
import pytest

from jaxlens.compat import lenspyx as ours
from tests.test_compat import (
    CURL,
    DLM,
    HEALPIX,
    LMAX,
    B,
    E,
    T,
    assert_matches,
    like_a_lenspyx_script,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES, EB, GAUSS = (LMAX, LMAX, 1), np.array([E, B]), ("gl", {"lmax": 24})
CL = np.r_[0, 0, 1 / np.arange(2.0, LMAX + 1)]


def assert_like_lenspyx(script, tolerance=1e-12):
    assert_matches(script(ours), script(lenspyx), tolerance)


@pytest.mark.parametrize(
    "path",
    [
        "lensing",
        "utils",
        "utils_hp",
        "remapping",
        "remapping.deflection",
        "remapping.deflection_028",
        "remapping.deflection_029",
        "remapping.utils_geom",
    ],
)
def test_every_name_is_lenspyxs_and_starts_with_its_arguments(path):
    module, peer = (importlib.import_module(f"{m.__name__}.{path}") for m in (ours, lenspyx))

    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]

    for name in set(module.__all__) - {"dlm2angles"}:
        pairs = [(getattr(module, name), getattr(peer, name))]
        if inspect.isclass(pairs[0][0]):
            methods = [n for n in vars(pairs[0][0]) if n[0] != "_" and n != "grid"]
            pairs += [tuple(getattr(cls, n) for cls in pairs[0]) for n in methods]
        if name == "deflection":  # lenspyx's takes *args and hands them to its base
            pairs[0] = pairs[0][0], pairs[0][1].__base__
        for first, second in pairs:
            if callable(first):
                assert positional(first) == positional(second)[: len(positional(first))], first


def test_changes_to_a_geometry_take_effect():
    def script(package):
        geom, results = package.get_geom(HEALPIX), []
        geom.phi0 += 0.3
        geom.theta[0] /= 2
        geom.weight = geom.weight * np.arange(15)
        for _ in range(2):
            maps = geom.alm2map(T, *SIZES)
            results += [maps, geom.map2alm(maps, *SIZES), np.array(geom.fsky())]
            geom.ofs = np.uint64(geom.npix()) - geom.ofs - geom.nph  # from south to north
        return results

    assert_like_lenspyx(script)
    geom = ours.get_geom(("f1", {"ntheta": 5, "nphi": 8}))
    before = ours.alm2lenmap(T, DLM, geom).reshape(5, 8)
    geom.phi0 += np.pi / 4
    assert_matches(ours.alm2lenmap(T, DLM, geom).reshape(5, 8), np.roll(before, -1, 1))
    assert (geom.grid.phi0 == np.pi / 4).all()


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_transforms_fill_the_arrays_that_they_are_given(dtype):
    def script(package):
        geom, alm = package.get_geom(HEALPIX), np.zeros((2, E.size), dtype)
        field = np.zeros(geom.npix(), dtype)
        view = field.view(package.remapping.deflection_028.rtype[field.dtype]).reshape(-1, 2).T
        geom.synthesis(EB.astype(dtype), 2, *SIZES, map=view)
        geom.map2alm_spin(view, 2, *SIZES, zbounds=(-1, 1), alm=alm)
        scalar = geom.alm2map(T.astype(dtype), *SIZES, (-1.0, 1.0), map=view[:1].copy())
        return [field, alm, scalar, geom.map2alm(scalar, *SIZES, zbounds=np.array([-1, 1]))]

    assert_like_lenspyx(script, 1e-6 if dtype == "c8" else 1e-12)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("packed", [False, True])
def test_a_restricted_geometry(mirrored, packed):
    def script(package):
        cls = package.remapping.utils_geom.Geom
        geom = cls.get_healpix_geometry(4).restrict(0.3, 1.1, mirrored, update_ringstart=packed)
        maps = geom.synthesis(EB, 2, *SIZES, map=np.full((2, 192), 7.0))
        rings = [0, 2]
        results = [geom.theta, geom.ofs, maps.copy(), geom.adjoint_synthesis(maps, 2, *SIZES)]
        seen = geom.alm2map(T, *SIZES)[cls.rings2pix(geom, rings).astype(int)]
        return [*results, seen, cls.rings2phi(geom, rings)]

    assert_like_lenspyx(script)


def test_the_gradient_of_a_scalar():
    assert_like_lenspyx(lambda package: package.get_geom(HEALPIX).synthesis_deriv1(T, *SIZES))


def test_bounds_in_longitude():
    longitudes = np.linspace(-7, 7, 50)
    for arguments in ((0.3, 2), (-1, 9)):
        first, second = (m.remapping.utils_geom.pbounds(*arguments) for m in (ours, lenspyx))
        assert (first.get_ctr(), first.get_range()) == (second.get_ctr(), second.get_range())
        assert (first.contains(longitudes) == second.contains(longitudes)).all()


@pytest.mark.parametrize(("epsilon", "curl"), [(1e-10, CURL), (1e-5, None)])
def test_the_deflection_object(epsilon, curl):
    def script(package):
        geom, zero = package.get_geom(GAUSS), np.zeros(DLM.size)
        d = package.remapping.deflection(geom, zero, 8, numthreads=1, epsilon=epsilon)
        eb, t = (x.astype("c8" if d.single_prec else "c16") for x in (EB, T))
        results = [
            d.lensgclm(eb[:1], None, 2, 30, 30),
            d.lensgclm(t, LMAX, 0, 9, 4, backwards=True),
        ]
        d = d.change_dlm([DLM, curl], None)
        only_e = np.zeros_like(eb[:1])
        d.lensgclm(eb, LMAX, 2, LMAX, LMAX, only_e, backwards=True, out_sht_mode="GRAD_ONLY")
        scalar, maps = d.gclm2lenmap(t, None, 0, False), d.gclm2lenmap(eb, LMAX, 2, False)
        return [
            *results,
            only_e,
            scalar,
            maps,
            d.gclm2lenmap(eb[:1], None, 3, False, polrot=False),
            d.lenmap2gclm(scalar, 0, 10, 7),
            d.lenmap2gclm(maps, 2, 10, 10, sht_mode="GRAD_ONLY"),
            d.lensgclm(t, None, 0, 14, None),
            d.lensgclm(eb[:1], None, 2, 14, 9),
            d.lensgclm(eb, None, 2, 10, 10, backwards=True, polrot=False),
            d.change_geom(package.get_geom(HEALPIX)).lensgclm(t, None, 0, 6, 6),
            d._get_ptg(),
            d._get_gamma(),
        ]

    assert_like_lenspyx(script, 3 * epsilon)


def test_the_magnification_and_the_inverse():
    """lenspyx's determinant is off at the third order in the deflection, here by 4e-8."""

    def script(package):
        d = package.remapping.deflection(package.get_geom(GAUSS), DLM, None, 1, None, CURL, 1e-10)
        inverse = {"backwards": True, "nomagn": True}
        return (
            d.dlm2A(),
            d.lensgclm(EB, None, 2, 9, 9, **inverse),
            d.lensgclm(T, None, 0, 9, 9, **inverse),
        )

    assert_like_lenspyx(script, 1e-7)
    area = ours.get_geom(GAUSS).grid.pixel_weights() @ script(ours)[0]
    assert area == pytest.approx(4 * np.pi, rel=1e-14)


def test_the_helpers_for_coefficients(monkeypatch):
    def script(package):
        helpers, scaled = package.utils_hp, T.astype("c8")
        monkeypatch.setattr(helpers, "rng", np.random.default_rng(3))
        assert helpers.almxfl(scaled, CL, -1, True) is None
        short = helpers.alm_copy(E, None, 15, 4)
        layout = helpers.Alm
        return [
            np.array([layout.getsize(9, 4), layout.getlmax(40, 4), layout.getlmax(40, None)]),
            layout.getidx(9, np.arange(3, 9), 2),
            scaled,
            short,
            helpers.alm_copy(short, 4, 7, 7),
            helpers.almxfl(short, np.arange(20), 4, False),
            helpers.alm2cl(short, short, None, 4, 20),
            helpers.alm2cl(T, E, LMAX, LMAX, 5),
            helpers.alm2cl(scaled, scaled, None, None, None),
            helpers.gauss_beam(0.1, 30),
            helpers.synalm(CL, 9, None),
            helpers.synalm(CL, LMAX, 3, np.float32),
            helpers.synalms({"tt": 2 * CL, "ee": CL, "te": CL, "oo": CL}, None, 5, seed=1),
            helpers.synalms({"pp": CL}, 6, None, 1, np.float32),
            package.utils.cli(CL),
        ]

    assert_like_lenspyx(script, 3e-7)
    assert_matches(
        ours.utils_hp.alm2cl(T, None, *[None] * 3), lenspyx.utils_hp.alm2cl(T, T, *[None] * 3)
    )


@pytest.mark.parametrize("names", ["TT EE BB TE PP TP EP", "TT EE BB TE", "TT EE BB TE PP PT PE"])
def test_camb_clfile(tmp_path, rng, names):
    path, ell = tmp_path / "cls.dat", np.r_[1:20, 30]
    table = np.c_[ell, 1e-7 * rng.uniform(size=(ell.size, len(names.split())))]
    np.savetxt(path, table, header=f"   L {names}")
    for lmax in (None, 10):
        actual, expected = (m.utils.camb_clfile(str(path), lmax) for m in (ours, lenspyx))
        assert list(actual) == list(expected)
        assert_matches(list(actual.values()), list(expected.values()), 1e-14)
    for header, message in (("", "names of its columns"), ("L TT", "a name for each column")):
        np.savetxt(path, table, header=header)
        with pytest.raises(ValueError, match=message):
            ours.utils.camb_clfile(path)


@pytest.mark.parametrize("source", [int, np.random.default_rng, np.random.SeedSequence])
@pytest.mark.parametrize("names", ["tt bb", "tt te ee pp", "bb oo", "ee bb pp oo"])
def test_a_seed_gives_lenspyxs_sky_and_letters(source, names):
    cls = {
        name: 1e-8 * (CL + 0.1) if name[0] in "po" else CL / len(set(name))
        for name in names.split()
    }

    def script(package):
        seed, results = source(5), []
        for _ in range(2):  # a generator moves on, and the others do not
            maps, (alms, letters) = package.synfast(cls, geometry=HEALPIX, alm=True, seed=seed)
            rows = alms / [[1e-4 if letter in "po" else 1] for letter in letters]
            results += [*maps.values(), rows, np.array([ord(x) for x in letters + "".join(maps)])]
        return results

    assert_like_lenspyx(script, 3e-7)


def test_an_integer_seed_gives_a_gradient_to_each_curl():
    cls = {"tt": CL, "bb": CL, "oo": np.r_[np.nan, 1e-8 * CL[1:]]}
    maps, (alms, letters) = ours.synfast(cls, geometry=HEALPIX, alm=True, seed=1)
    assert letters == "tebpo" and alms.any(axis=1).tolist() == [True, False, True, False, True]
    assert np.isfinite(maps["QU"]).all()


def test_what_is_absent_or_wrong_fails_by_name():
    geom = ours.get_geom(HEALPIX)
    d, gapped = ours.remapping.deflection(geom, DLM, None), geom.restrict(1, 2, False)
    for message, call in {
        "zbounds is": lambda: geom.alm2map(T, *SIZES, zbounds=(0, 1)),
        "map is float32": lambda: geom.synthesis(T, 0, *SIZES, map=np.zeros((1, 192), "f4")),
        r"alm is complex128 of shape \(91,\)": lambda: geom.map2alm(np.ones(192), *SIZES, alm=T),
        r"m has shape \(1, 768\)": lambda: geom.map2alm(np.ones(768), *SIZES),
        "m has 9 pixels": lambda: gapped.map2alm(np.ones(9), *SIZES),
        "update_ringstart=True": lambda: ours.alm2lenmap(T, DLM, gapped),
        "rings overlap": lambda: type(geom)([1, 2], 0, 4, [0, 3], 1).grid,
        "backwards is set": lambda: d.gclm2lenmap(T, None, 0, True),
        "nomagn": lambda: d.lensgclm(T, None, 0, 4, 4, nomagn=True),
        "'ptg'": lambda: d.gclm2lenmap(T, None, 0, False, ptg=None),
        "'mstart'": lambda: geom.synthesis(T, 0, *SIZES, mstart=0),
        "'facres'": lambda: ours.alm2lenmap(T, DLM, 4, facres=0),
        "'timer'": lambda: ours.utils.timer,
        "fl has shape": lambda: ours.utils_hp.almxfl(T, CL[:5], None, False),
        "expected one row": lambda: ours.utils_hp.almxfl(EB, CL, None, True),
    }.items():
        with pytest.raises((ValueError, TypeError, AttributeError), match=message):
            call()
