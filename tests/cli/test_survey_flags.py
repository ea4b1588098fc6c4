"""The flags for a survey as delivered: its multipoles, noise, foreground and templates."""

import re

import healpy as hp
import jax
import numpy as np
import pytest
from pixell import enmap

import jaxlens as jl
from jaxlens._cli import inputs
from jaxlens._cli.settings_file import options_of
from jaxlens.io._terms import as_flags
from tests.cli.test_commands import BEAM, ELL
from tests.oracles import relative_error

EXCESS = (np.array([[9], [5], [4]]) / np.maximum(ELL, 3)) ** 2 * (ELL >= 2)
FOREGROUND = np.array([[3], [0.02], [0.01]]) / (1 + ELL) * (ELL >= 2)


def save_spectra(path, rows, start=2):
    np.savetxt(path, np.c_[ELL, np.transpose(rows)][start:])


@as_flags()
def observation(flags):
    line = f"reconstruct {flags} --no-pixel-window --output b.fits"
    return inputs.observations(options_of(line.split()))[0]


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)  # grid, fields and bands
    for first, second in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-12)


@pytest.fixture
def delivered(tmp_path, monkeypatch, rng):
    """A band of declinations as pixell writes it, in mK, and the library's arguments for it."""
    monkeypatch.chdir(tmp_path)
    shape, wcs = enmap.band_geometry(np.radians([-60, 20]), res=np.radians(10), variant="fejer1")
    maps, ground, dust = rng.normal(size=(3, 3, *shape))
    weights, coupling = rng.uniform(1, 2, (3, *shape)), rng.uniform(-0.9, 0.9, shape)
    maps[:, 2:4, 5:9] = ground[:, 2:4, 5:9] = np.nan
    files = {"maps": maps / 1e3, "weights": weights * 1e6, "qu": coupling * 1e6}
    for name, image in (files | {"ground": ground, "dust": dust}).items():
        enmap.write_map(f"{name}.fits", enmap.ndmap(image, wcs))
    save_spectra("excess.txt", EXCESS)
    save_spectra("foreground.txt", FOREGROUND, start=0)

    def rings(image):
        return jl.io.from_enmap(enmap.ndmap(image, wcs), fill=np.nan)[0]

    return {
        "maps": rings(maps),
        "grid": jl.io.car_grid(shape, wcs),
        "fields": "TQU",
        "beam": BEAM,
        "inverse_variance": rings(weights * ~np.isnan(maps)),
        "inverse_covariance_qu": rings(coupling),
        "correlated_noise": EXCESS,
        "foreground": FOREGROUND,
        "templates": rings(np.array([ground, dust])),
        "lmin": (4, 3, 2),
        "lmax": (8, 10, 9),
    }


NOISE = (
    "--fwhm 60 --unit mK --inverse-variance weights.fits --inverse-covariance-qu qu.fits "
    "--correlated-noise excess.txt --foreground foreground.txt"
)
ANALYSIS = "--lmin 4,3,2 --lmax 8,10,9 --lmax-maps 12 --template ground.fits --template dust.fits"


@pytest.mark.parametrize(("fields", "rows"), [("TQU", slice(3)), ("QU", slice(1, 3))])
def test_a_delivered_survey_gives_the_librarys_observation(delivered, fields, rows):
    for name in ("maps", "inverse_variance", "templates"):
        delivered[name] = delivered[name][..., rows, :]
    expected = jl.MapObservation(**delivered | {"fields": fields})
    assert_same(observation(f"maps.fits --fields {fields} {NOISE} {ANALYSIS}"), expected)


def test_simulate_takes_correlated_noise_a_foreground_and_coupled_weights(jaxlens, delivered):
    line = f"simulate --like maps.fits --fields TQU --lmax 12 {NOISE} --output new.fits"
    assert jaxlens(line)[0] == 0
    names = "grid", "fields", "beam", "correlated_noise", "foreground", "inverse_covariance_qu"
    sky = jl.simulate(
        jax.random.key(0),
        jl.default_spectra(),
        inverse_variance=jl.io.read_map("weights.fits")[0] / 1e6,
        lmax_unlensed=15,
        lmax_potential=15,
        **{name: delivered[name] for name in names},
    )
    assert relative_error(jl.io.read_map("new.fits")[0], sky.observation.maps) < 1e-12


def test_reconstruct_takes_a_delivered_survey_from_its_files(jaxlens, delivered):
    survey = "--fields T --fwhm 60 --unit mK --inverse-variance weights.fits"
    survey += " --correlated-noise excess.txt --foreground foreground.txt"
    assert jaxlens(f"simulate --like maps.fits --lmax 12 {survey} --output t.fits")[0] == 0
    flags = f"t.fits {survey} --lmin 3 --lmax 8,10,9 --lmax-maps 12 --template dust.fits"
    code, printed, said = jaxlens(f"reconstruct {flags} --mean-field 0 --output phi.fits")
    assert code == 0 and printed.startswith("Converged"), said
    limits = {"lmax_unlensed": 10, "lmax_potential": 10}  # from the --lmax of T, 8
    expected = jl.reconstruct(observation(flags), jl.default_spectra(), mean_field=0, **limits)
    assert relative_error(hp.read_alm("phi.fits"), expected.potential) < 1e-6


@pytest.fixture
def flat(tmp_path, monkeypatch):
    """Flags for maps of ones, which lack only the fields, the multipoles and the noise."""
    monkeypatch.chdir(tmp_path)
    hp.write_map("maps.fits", np.ones((3, 48)))
    save_spectra("beam.txt", [BEAM], start=0)
    return "maps.fits --unit uK --beam beam.txt"


@pytest.mark.parametrize(
    ("flags", "reach", "bands"),
    [
        ("--lmax 8", 12, ((0, 8), (0, 8))),
        ("--lmin 3 --lmax 8 --lmax-maps 11", 11, ((3, 8), (3, 8))),
        ("--lmin 99,2,3 --lmax 10,8,6", 12, ((2, 8), (3, 6))),
    ],
)
def test_the_beam_is_read_as_far_as_its_file_or_lmax_maps_goes(flat, flags, reach, bands):
    obs = observation(f"--fields QU --noise 1 {flags} {flat}")  # the maps' name after a number
    assert obs.used_multipoles == bands
    np.testing.assert_allclose(obs.beam, 2 * [BEAM[: reach + 1]])


def test_knees_and_slopes_give_power_laws_and_one_column_serves_each_field(flat):
    flags, ell = f"{flat} --fields TQU --lmax 8 --lmax-maps 12 --noise 1", ELL[2:]
    excess = observation(f"{flags} --noise-knee 30,20,0 --noise-slope 3.5,1.4,1").correlated_noise
    np.testing.assert_allclose(excess[:, 2:], [(30 / ell) ** 3.5, (20 / ell) ** 1.4, 0 * ell])
    save_spectra("excess.txt", [excess[0]])
    assert_same(
        observation(f"{flags} --correlated-noise excess.txt"),
        observation(f"{flags} --noise-knee 30 --noise-slope 3.5"),
    )


@pytest.mark.parametrize(("convention", "sign"), [("COSMO", 1), ("IAU", -1)])
def test_the_coupling_has_healpixs_sign_whatever_its_column_is_called(flat, convention, sign):
    def write(path, values, names):
        maps, header = np.outer(values, np.ones(48)), [("POLCCONV", convention)]
        hp.write_map(path, maps, column_names=names, column_units="uK^-2", extra_header=header)

    write("matrix.fits", [2, 0.5, 3], ["QQ", "QU", "UU"])
    write("lone.fits", [0.5], ["WEIGHT"])
    for path in ("matrix.fits", "lone.fits"):
        weights = f"--inverse-variance matrix.fits --inverse-covariance-qu {path}"
        obs = observation(f"{flat} --fields QU --lmax 8 {weights}")
        assert obs.inverse_variance[:, 0].tolist() == [2, 3]
        assert obs.inverse_covariance_qu[0] == 0.5 * sign


def test_a_pixel_that_lacks_q_loses_u_only_if_they_are_coupled(flat):
    maps, coupling = np.ones((3, 48)), np.full(48, 0.5)
    maps[1, :2], coupling[0] = hp.UNSEEN, 0
    for name, values in (("maps", maps), ("weights", np.ones((3, 48))), ("qu", coupling)):
        hp.write_map(f"{name}.fits", values, overwrite=True)
    weights = "--inverse-variance weights.fits --inverse-covariance-qu qu.fits"
    obs = observation(f"{flat} --fields TQU --lmax 8 {weights}")
    assert obs.inverse_variance[:, :3].tolist() == [[1, 1, 1], [0, 0, 1], [1, 0, 1]]


@pytest.mark.parametrize(
    ("names", "units", "expected"),
    [
        ("DUST", "MJy/sr", [1, 0, 0]),
        ("U Q", None, [0, 2, 1]),
        ("I Q U HITS", ["mK", "uK", "uK", ""], [1e3, 2, 3]),
    ],
)
def test_a_template_needs_no_unit_and_may_lack_t_or_polarization(flat, names, units, expected):
    names = names.split()
    maps = np.outer(1 + np.arange(len(names)), np.ones(48))
    hp.write_map("template.fits", maps, column_names=names, column_units=units)
    obs = observation(f"{flat} --fields TQU --lmax 8 --noise 1 --template template.fits")
    assert obs.templates[..., 0].tolist() == [expected]


@pytest.mark.filterwarnings("default::jaxlens.PlausibilityWarning")
def test_a_foreground_far_above_the_cmb_is_suspected_of_being_d_ell(flat):
    ell = np.arange(1501)
    np.savetxt("d_ell.txt", np.c_[ell, 15 * (ell / 3000) ** 2])
    flags = "maps.fits --unit uK --fields T --lmax 1500 --fwhm 1 --noise 1 --foreground d_ell.txt"
    with pytest.warns(jl.PlausibilityWarning, match="--foreground: d_ell.txt .* plain C_l"):
        observation(flags)


COUPLED = "--inverse-variance maps.fits --inverse-covariance-qu"
SURVEY_MISTAKES = {
    "--lmax 8,8": "--lmax: '8,8' has 2 entries; expected one, or three as T,E,B",
    "--lmax 8,1,8": "--lmax is 1",
    "--lmin 2.5": "--lmin: '2.5' is not a whole number",
    "--lmin -1": "--lmin of T is -1",
    "--lmin 2,9,2": "--lmin of E is 9; expected 0 to its --lmax, 8",
    "--lmax-maps 7": "--lmax-maps is 7; expected at least --lmax, 8",
    "--lmax-maps 99999": "--lmax-maps is 99999",
    "--lmax-maps 13": "--beam: beam.txt .* to l = 12; .* last multipole, 13",
    "--noise-knee 30": "--noise-knee and --noise-slope need each other",
    "--noise-slope 3": "--noise-knee and --noise-slope need each other",
    "--noise-knee 3,nan,3 --noise-slope 3": "--noise-knee: 'nan' is not a finite",
    "--noise-knee 30 --noise-slope -3.5": "--noise-slope: '-3.5' is not a number > 0",
    "--noise-knee 3.5 --noise-slope 3000": "--noise-slope is 3000.* swapped",
    "--noise-knee 30 --correlated-noise one.txt": "not allowed with argument --noise-knee",
    "--correlated-noise none.txt": "--correlated-noise: .*No such file.*none.txt",
    "--correlated-noise two.txt": "--correlated-noise: two.txt has 2 columns",
    "--correlated-noise late.txt": "--correlated-noise: late.txt runs from l = 5 to 12",
    "--correlated-noise short.txt --lmax-maps 10": "short.txt runs from l = 0 to 9; .* 10",
    "--correlated-noise negative.txt": "--correlated-noise: negative.txt is -1.0 at l = 7",
    "--foreground negative.txt": "--foreground: negative.txt is -1.0 at l = 7",
    "--foreground one.txt": "--foreground: one.txt has one column.* two columns of 0",
    "--inverse-covariance-qu ones.fits": "--inverse-covariance-qu needs .* --inverse-variance",
    f"{COUPLED} ones.fits --fields T": "--inverse-covariance-qu needs --fields QU or TQU",
    f"{COUPLED} ones.fits": "--inverse-variance: maps.fits: .* not positive in 48 pixels",
    f"{COUPLED} maps.fits": "--inverse-covariance-qu: maps.fits: .* one named QU",
    f"{COUPLED} covariance.fits": "--inverse-covariance-qu: covariance.fits: .* power -2",
    f"{COUPLED} coarse.fits": "--inverse-covariance-qu: coarse.fits is on",
    "--template coarse.fits": "--template: coarse.fits is on",
    "--template maps.fits --template holes.fits": "--template: holes.fits has no value in 2 of",
    "--template ones.fits --fields QU": "--template: ones.fits: .* expected Q and U",
    "--template tq.fits": "--template: tq.fits: .* expected T; Q and U; or T, Q and U",
    "--template ones.fits --output ones.fits --overwrite": "given twice",
}


def test_a_mistake_in_a_survey_names_its_flag(jaxlens, flat, tmp_path):
    hp.write_map("ones.fits", np.ones(48))
    hp.write_map("coarse.fits", np.ones(12))
    hp.write_map("holes.fits", np.r_[np.nan, hp.UNSEEN, np.ones(46)])
    hp.write_map("covariance.fits", np.ones(48), column_units="uK^2")
    hp.write_map("tq.fits", np.ones((2, 48)), column_names=["T", "Q"])
    save_spectra("one.txt", EXCESS[:1])
    save_spectra("two.txt", EXCESS[:2])
    save_spectra("late.txt", EXCESS, start=5)
    save_spectra("negative.txt", np.where(ELL == 7, [[1], [1], [-1]], EXCESS))
    np.savetxt("short.txt", np.c_[ELL, EXCESS[0]][:10])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flags, message in SURVEY_MISTAKES.items():
        noise = "" if COUPLED in flags else "--noise 1"
        line = f"reconstruct {flat} --fields TQU --lmax 8 {noise} --output b.fits {flags}"
        code, printed, said = jaxlens(line)
        assert code in (1, 2) and not printed and said.count("\n") == 1, flags
        assert re.match(f"jaxlens: error: .*{message}", said), said
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_columns_of_noise_go_by_name_and_its_monopole_may_diverge(flat):
    flags = f"{flat} --fields TQU --lmax 12 --noise 1 --correlated-noise excess.txt"
    rows = np.c_[ELL, np.where(ELL == 0, np.inf, EXCESS[::-1]).T]
    np.savetxt("excess.txt", rows, header="l X_B X_E X_T")
    np.testing.assert_allclose(observation(flags).correlated_noise, EXCESS)
    for header, message in {
        "l TT EE TE": "expected T, E and B",
        "l Dl_TT Dl_EE Dl_BB": "no factor",
    }.items():
        np.savetxt("excess.txt", rows, header=header)
        with pytest.raises(ValueError, match=message):
            observation(flags)
