"""The commands: their outputs, the files that they choose from, and their errors."""

import re

import healpy as hp
import jax
import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

import jaxlens as jl
from jaxlens._cli import inputs
from jaxlens._cli.settings_file import options_of
from tests.io.writers import cut_sky, save, table
from tests.oracles import relative_error, smooth_potential, white_alm
from tests.test_native import run_python

SURVEY = "--fields QU --lmax 8 --fwhm 60 --noise 2"
BEAM, ELL = hp.gauss_beam(np.radians(1), 12), np.arange(13)


def test_info_from_a_new_process():
    result = run_python(
        "import runpy, sys; sys.argv[1:] = ['info']; runpy.run_module('jaxlens', None, '__main__')",
        JAXLENS_NUM_THREADS="3",
        JAXLENS_INSTRUCTION_SET="baseline",
    )
    assert result.returncode == 0 and result.stdout.startswith(f"jaxlens {jl.__version__}")
    assert result.stdout.splitlines()[1:] == ["instruction set: baseline", "threads: 3"]


def test_version(jaxlens):
    assert jaxlens("--version")[:2] == (0, f"jaxlens {jl.__version__}\n")


def test_lens_writes_healpix_or_a_car_patch(jaxlens, rng):
    teb, potential = white_alm(rng, 8, 2, rows=3), smooth_potential(rng, 8, 0.002)
    hp.write_alm("teb.fits", teb)
    hp.write_alm("eb.fits", teb[1:])
    hp.write_alm("phi.fits", potential)
    assert jaxlens("lens teb.fits phi.fits --nside 4 --output a.fits")[0] == 0
    expected = jl.lens_teb(teb, jl.deflection(potential, jl.grids.healpix(4)))
    assert relative_error(hp.read_map("a.fits", None), expected) < 1e-14
    assert "TUNIT1" not in dict(hp.read_map("a.fits", h=True)[1])  # as in teb.fits

    patch = enmap.zeros(*enmap.geometry(np.radians([[0, 40], [30, 0]]), res=np.radians(10)))
    enmap.write_map("patch.fits", patch)
    assert jaxlens("lens eb.fits phi.fits --like patch.fits --output a.fits --overwrite")[0] == 0
    grid = jl.io.car_grid(patch.shape, patch.wcs)
    expected = jl.io.to_enmap(jl.lens_teb(teb, jl.deflection(potential, grid)), grid, like=patch)
    assert relative_error(enmap.read_map("a.fits"), expected[1:]) < 1e-12


@pytest.mark.filterwarnings("default::jaxlens.ConvergenceWarning")
def test_simulate_and_reconstruct_are_the_librarys_and_resume(jaxlens):
    grid, beam = jl.grids.healpix(4), hp.gauss_beam(np.radians(1), 8)
    mask = grid.angles()[0] < 2.5
    hp.write_map("mask.fits", mask.astype("f4"))
    line = f"simulate {SURVEY} --nside 4 --mask mask.fits --seed 5 --output-potential true.fits"
    assert jaxlens(f"{line} --output maps.fits")[0] == 0
    limits = {"lmax_unlensed": 10, "lmax_potential": 10}
    weights = mask * hp.nside2pixarea(4) / np.radians(2 / 60) ** 2
    options = {"beam": beam, "grid": grid, "inverse_variance": weights, **limits}
    sky = jl.simulate(jax.random.key(5), jl.default_spectra(), "QU", **options)
    maps = hp.read_map("maps.fits", None)
    assert relative_error(maps[:, mask], sky.observation.maps[:, mask]) < 1e-12
    assert (maps[:, ~mask] == hp.UNSEEN).all()
    np.testing.assert_array_equal(hp.read_alm("true.fits"), sky.potential)

    line = f"reconstruct maps.fits {SURVEY} --mean-field 0 --checkpoint run.npz --output phi.fits"
    code, _, said = jaxlens(f"{line} --max-steps 1 --tolerance 1e-6")
    assert code == 3 and said.startswith("jaxlens: warning: The reconstruction did not converge")
    assert said.endswith("See --max-steps.\n")
    code, printed, _ = jaxlens(f"{line} --overwrite --output-template b.fits")
    expected = jl.reconstruct(sky.observation, jl.default_spectra(), mean_field=0, **limits)
    assert code == 0 and printed.startswith("Converged")
    assert relative_error(hp.read_alm("phi.fits"), expected.potential) < 0.1
    assert relative_error(hp.read_alm("b.fits"), expected.b_template) < 0.1
    assert "different noise" in jaxlens(f"{line} --overwrite --noise 3")[2]


FROM_FILES = "simulate --fields QU --lmax 8 --nside 2 --output b.fits"
MISTAKES = {
    "": "required: command",
    "lens alm.fits": "required: .*potential",
    "lens none.fits alm.fits --nside 2 --output b.fits": "No such file or directory: 'none.fits'",
    "lens map.fits alm.fits --nside 2 --output b.fits": "map.fits: it holds no table",
    "lens alm.fits alm.fits --nside 2 --output b.fits": "expected phi_LM",
    "lens alm.fits alm.fits --nside 99999 --output b.fits": "nside is 99999",
    "lens alm.fits alm.fits --nside 2 --output map.fits": "map.fits exists.* --overwrite",
    "lens alm.fits alm.fits --nside 2 --output alm.fits --overwrite": "given twice",
    "lens alm.fits alm.fits --nside 2 --output no/b.fits": "--output is .* a folder that exists",
    f"simulate {SURVEY} --nside 2 --output b.fits --noise -1": "--noise: '-1' is not a finite",
    f"simulate {SURVEY} --nside 2 --output b.fits --noise 0": "The noise is 0",
    f"simulate {SURVEY} --nside 2 --output b.fits --lmax 99999": "--lmax is 99999",
    f"simulate {SURVEY} --nside 4 --output b.fits --mask map.fits": "map.fits is on",
    f"simulate {SURVEY} --nside 2 --output b.fits --spectra map.fits": "holds no table or image of",
    f"{FROM_FILES} --fwhm 1 --noise 1 --spectra errors.txt": "2 unknown .* --spectra-columns",
    f"{FROM_FILES} --fwhm 1 --noise 1 --spectra-scaling plain": "need --spectra",
    f"reconstruct map.fits {SURVEY} --output b.fits": "expected QU.* --columns",
    f"reconstruct hits.fits {SURVEY} --output b.fits": "N_OBS.*; expected QU",
    f"reconstruct hits.fits {SURVEY} --output b.fits --columns 0 2": "expected QU",
    f"reconstruct hits.fits {SURVEY} --output b.fits --fields T": "states no unit",
    "lens alm.fits dlm.fits --nside 2 --output b.fits": "not .* lenspyx's dlm",
    f"{FROM_FILES} --fwhm 1 --inverse-variance variance.fits": "uK to the power -2",
    f"{FROM_FILES} --fwhm 1 --inverse-variance hits.fits": "one for each of QU",
    f"{FROM_FILES} --noise 1 --beam errors.txt --beam-columns 1": "peaks at 0.01",
    f"{FROM_FILES} --noise 1 --fwhm 1 --beam-hdu 1": "need --beam",
    f"{FROM_FILES} --noise 1 --fwhm 1 --mask-columns 1": "--mask-columns needs --mask",
}


def test_a_mistake_gives_one_line_and_writes_nothing(jaxlens, tmp_path):
    hp.write_map("map.fits", np.full(48, 0.5))
    hp.write_alm("alm.fits", np.full(15, 9 + 0j))
    hp.write_alm("dlm.fits", np.full(15, 2e-3 + 0j))
    hp.write_map("hits.fits", np.ones((2, 48)), column_names=["TEMPERATURE", "N_OBS"])
    hp.write_map("variance.fits", np.ones(48), column_units="MJy/sr")
    np.savetxt("errors.txt", [[ell, 1, 0.01] for ell in range(9)])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for line, message in MISTAKES.items():
        code, printed, said = jaxlens(line)
        assert code in (1, 2) and not printed and said.count("\n") == 1, line
        assert re.match(f"jaxlens: error: .*{message}", said), said
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_beam_weights_and_spectra_from_files_equal_those_from_numbers(jaxlens):
    beam = hp.gauss_beam(np.radians(1), 9)
    np.savetxt("beam.txt", np.transpose([np.arange(10), 0 * beam, beam]), header="l T P")
    weights = hp.nside2pixarea(4) / np.radians(2e-6 / 60) ** 2
    hp.write_map("weights.fits", np.full(192, weights), dtype=np.float64, column_units="K^-2")
    planck = jl.default_spectra()
    np.savetxt("cls.txt", np.c_[np.arange(10001), planck.pp, planck.tt, planck.ee][:11])
    files = "--fields QU --lmax 8 --beam beam.txt --inverse-variance weights.fits --spectra cls.txt"
    files += " --spectra-columns pp - ee --spectra-scaling plain"
    for name, survey in (("a", SURVEY), ("b", files)):
        assert jaxlens(f"simulate {survey} --nside 4 --output {name}.fits")[0] == 0
    assert relative_error(hp.read_map("b.fits", None), hp.read_map("a.fits", None)) < 1e-12


@pytest.mark.parametrize(
    ("names", "unit", "flags", "expected"),
    [
        ("Q_STOKES U_STOKES HITS", "mK", "", [1e3, 2e3]),
        ("N_OBS U Q", None, "--unit K", [3e6, 2e6]),
        ("A B C", "uK", "--unit K", [2, 3]),
        ("A B C D", "uK", "--columns 3 0", [4, 1]),
        ("I_ML Q_ML Q_MEAN U_ML", "uK", "--columns q_ml U_ML", [2, 4]),
        ("TEMPERATURE Q-POLARISATION U-POLARISATION", "Tcmb", "--unit mK", [2e3, 3e3]),
    ],
)
def test_fields_are_found_by_name_and_come_in_microkelvin(tmp_path, names, unit, flags, expected):
    names, path = names.split(), tmp_path / "a.fits"
    maps = np.arange(1, len(names) + 1)[:, None] * np.ones(12)
    hp.write_map(path, maps, column_names=names, column_units=unit)
    line = f"reconstruct {path} {SURVEY} --no-pixel-window --output b.fits {flags}"
    options = options_of(line.split())
    assert inputs.observations(options)[0].maps[:, 0].tolist() == expected


# A mistake, what its message says, and the flags that then mend it.
ADVICE = [
    ("--mask levels.fits", r"--mask: .*\['GAL020', 'GAL040'\].* --mask-columns", "GAL040"),
    ("--beam bands.txt", r"--beam: .*\['90ghz', '150ghz'\].* --beam-columns", "150GHz"),
    ("--beam beams.fits", r"--beam: .*\['A', 'B'\].* --beam-hdu", "B"),
    ("--inverse-variance levels.fits", "expected one inverse.* --inverse-variance-columns", "1"),
    ("--spectra plain.txt", "that is --spectra-scaling", "plain"),
    ("--spectra-scaling plain --spectra other.txt", "'xx'.* --spectra-columns", "tt ee pp -"),
]


@pytest.mark.parametrize(("flags", "message", "value"), ADVICE)
def test_the_flag_that_a_message_advises_mends_the_mistake(jaxlens, flags, message, value):
    save("levels.fits", table({"GAL020": 0, "GAL040": 1}))
    np.savetxt("bands.txt", np.c_[ELL, BEAM, BEAM], header="l 90GHz 150GHz")
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(BEAM, name=x) for x in "AB")]).writeto(
        "beams.fits"
    )
    plain = np.c_[ELL, *(getattr(jl.default_spectra(), name)[:13] for name in ("tt", "ee", "pp"))]
    np.savetxt("plain.txt", plain, header="l TT EE PP")
    np.savetxt("other.txt", np.c_[plain, ELL], header="l TT EE PP XX")
    line = f"{FROM_FILES} --unit uK {flags}"
    line += " --fwhm 60" * ("--beam" not in flags) + " --noise 1" * ("--inverse" not in flags)
    code, _, said = jaxlens(line)
    assert code == 1 and re.search(message, said) and not re.search(r"(columns|hdu|scaling)=", said)
    assert jaxlens(f"{line} {message.split()[-1]} {value}") == (0, "", "")


def test_outputs_keep_the_frame_and_frames_are_not_mixed(jaxlens):
    save("galactic.fits", *cut_sky([100.0, 2.0, 3.0], COORDSYS="G"))
    save("equatorial.fits", table({"MASK": 1}, COORDSYS="C"))
    line = f"simulate {SURVEY} --like galactic.fits --output maps.fits"
    for mixed in (line, f"reconstruct galactic.fits {SURVEY} --output maps.fits"):
        code, _, said = jaxlens(f"{mixed} --mask equatorial.fits")
        assert code == 1 and "galactic.fits is galactic and equatorial.fits is equatorial" in said
    assert jaxlens(f"{line} --output-potential true.fits --output-unlensed eb.fits")[0] == 0
    assert jaxlens("lens eb.fits true.fits --nside 2 --output lensed.fits")[0] == 0
    assert (
        "one frame" in jaxlens("lens eb.fits true.fits --like equatorial.fits --output b.fits")[2]
    )
    line = f"simulate {SURVEY} --nside 4 --output fine.fits"
    assert jaxlens(line)[0] == 0 and jl.io.read_frame("fine.fits") is None
    fits.setval("fine.fits", "COORDSYS", value="G", ext=1)
    assert jaxlens(f"reconstruct fine.fits {SURVEY} --mean-field 0 --output phi.fits")[0] == 0
    for name in ("maps", "true", "eb", "lensed", "phi"):
        assert fits.getval(f"{name}.fits", "COORDSYS", 1) == "G"


@pytest.mark.parametrize(("projection", "flag"), [("cea", ""), ("car", "--patch")])
def test_a_patch_is_simulated_and_read_on_its_own_pixels(jaxlens, projection, flag):
    box = np.radians([[-60, 50], [10, -70]])
    shape, wcs = enmap.geometry(box, res=np.radians(10), proj=projection)
    enmap.write_map("mask.fits", mask := enmap.ndmap(1 - np.eye(*shape), wcs))
    survey = f"{SURVEY} --mask mask.fits {flag}"
    assert jaxlens(f"simulate {survey} --like mask.fits --output maps.fits")[0] == 0
    written = enmap.read_map("maps.fits")
    np.testing.assert_array_equal(written != jl.io.UNSEEN, [mask, mask])
    np.testing.assert_allclose(written.posmap(), mask.posmap(), atol=1e-12)
    line = f"reconstruct maps.fits {survey} --output phi.fits"
    obs = inputs.observations(options_of(line.split()))[0]
    assert obs.grid.npix == mask.size
    seen = jl.io.to_enmap(obs.inverse_variance, obs.grid, like=mask) > 0
    np.testing.assert_array_equal(seen, [mask, mask])


def test_lens_takes_a_bare_geometry_and_orders_tables_by_their_names(jaxlens, rng):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(10))
    enmap.write_map_geometry("geometry.fits", (3, *shape), wcs)
    eb, potential = white_alm(rng, 8, 2), smooth_potential(rng, 8, 0.002)
    hp.write_alm("phi.fits", potential)
    hp.write_alm("be.fits", eb[::-1])
    for hdu, name in enumerate(["a_lms (CURL / MAGNETIC)", "a_lms (GRAD / ELECTRIC)"], 1):
        fits.setval("be.fits", "EXTNAME", value=name, ext=hdu)
    line = "lens be.fits phi.fits --like geometry.fits --output a.fits --overwrite"
    assert jaxlens(line)[0] == 0
    grid = jl.io.car_grid(*enmap.read_map_geometry("geometry.fits"))
    expected = jl.lens(eb, jl.deflection(potential, grid), spin=2)
    assert (
        relative_error(enmap.read_map("a.fits"), jl.io.to_enmap(expected, grid, like=(shape, wcs)))
        < 1e-12
    )
    fits.setval("be.fits", "EXTNAME", value="TEMPERATURE", ext=1)
    assert "has the tables ['T', 'E']" in jaxlens(line)[2]
