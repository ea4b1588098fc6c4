"""Files that CAMB writes, and CLASS's layout, against CAMB's results in memory."""

import gzip
import re

import camb
import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._spectra.spectra import covariance
from tests.io.writers import write_cl

LMAX, T_CMB = 300, 2.7255e6
CLASS_HEADER = """dimensionless total {}[l(l+1)/2pi] C_l's
for l=2 to 300

1:l  2:TT  3:EE  4:TE  5:BB  6:phiphi  7:TPhi  8:Ephi"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of CAMB's files, and its results."""
    folder = tmp_path_factory.mktemp("camb")
    cosmology = {"H0": 67, "ombh2": 0.022, "omch2": 0.12, "tau": 0.05, "mnu": 0}
    parameters = camb.set_params(**cosmology, lmax=LMAX, lens_potential_accuracy=0)
    camb.write_ini(parameters, str(folder / "run.ini"), validate=False)
    outputs = {"scalar_output_file": "scal", "lens_potential_output_file": "lenspotential"}
    outputs |= {"lensed_output_file": "lensed", "scalar_covariance_output_file": "scalCov"}
    lines = [f"{key}={name}Cls.dat" for key, name in outputs.items()]
    lines += [f"output_root={folder / 'run'}", f"CMB_outputscale={T_CMB**2}"]
    with (folder / "run.ini").open("a") as file:
        print("", *lines, sep="\n", file=file)
    camb.run_ini(str(folder / "run.ini"), no_validate=True)
    return folder, camb.get_results(parameters)


def assert_same(actual, expected, names="tt ee bb te pp tp ep", rtol=1e-4):
    assert {name for name, cl in vars(actual).items() if cl is not None} == set(names.split())
    for name in names.split():
        first, second = (np.asarray(getattr(s, name))[2 : LMAX + 1] for s in (actual, expected))
        np.testing.assert_allclose(first, second, rtol, err_msg=name)


def write_as_class(path, spectra, header):
    ell = np.arange(2, LMAX + 1)
    columns = [
        np.asarray(getattr(spectra, name))[ell] * ell * (ell + 1) / (2 * np.pi) / T_CMB**power
        for name, power in {"tt": 2, "ee": 2, "te": 2, "bb": 2, "pp": 0, "tp": 1, "ep": 1}.items()
    ]
    np.savetxt(path, np.transpose([ell, *columns]), header=header)
    return path


def test_results_in_memory_are_plain_unlensed_spectra(run):
    spectra, planck = jl.spectra_from_camb(run[1], lmax=LMAX), jl.default_spectra()
    for name in ("tt", "ee", "pp"):
        np.testing.assert_allclose(getattr(spectra, name)[50:], getattr(planck, name)[50:301], 0.25)
    assert spectra.tt.size == LMAX + 1 and not spectra.bb.any()


@pytest.mark.parametrize("header", [True, False])
def test_each_code_has_its_own_scaling_and_order(run, tmp_path, header):
    folder, expected = run[0], jl.spectra_from_camb(run[1])
    for name, names in {"lenspotential": "tt ee bb te pp tp ep", "scal": "tt ee te pp tp"}.items():
        lines = (folder / f"run_{name}Cls.dat").read_text().splitlines()
        (tmp_path / "a").write_text("\n".join(lines[0 if header else 1 :]))
        assert_same(jl.read_spectra(tmp_path / "a"), expected, names)
    path = write_as_class(tmp_path / "cl.dat", expected, CLASS_HEADER.format("") * header)
    assert_same(jl.read_spectra(path), expected)


def test_the_first_row_of_classs_own_example_has_the_size_of_cambs(run, tmp_path):
    """From output/explanatory00_cl.dat of CLASS, for a similar cosmology."""
    row = "2 1.38167e-10 4.17950e-15 3.51934e-13 0 8.23635e-09 4.53575e-10 -1.84236e-12"
    (tmp_path / "cl.dat").write_text(f"# {CLASS_HEADER.splitlines()[-1]}\n{row}")
    actual, expected = jl.read_spectra(tmp_path / "cl.dat"), jl.spectra_from_camb(run[1])
    for name in ("tt", "ee", "te", "pp", "tp", "ep"):
        assert 0.7 < getattr(actual, name)[2] / getattr(expected, name)[2] < 1.4, name


def separated(text, mark):
    return re.sub(r"(?<=[^#\s]) +(?=\S)", mark, text)


SAVINGS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "commas": lambda t: separated(t, ",").replace("#", "").encode(),
    "commas and spaces": lambda t: separated(t, ", ").replace("\n", ",\n").encode(),
    "tabs and decimal commas": lambda t: separated(t, "\t").replace(".", ",").encode(),
    "semicolons": lambda t: separated(t, ";").replace(".", ",").encode(),
    "blank lines": lambda t: t.replace("\n", "\n\n").encode(),
    "title": lambda t: f"Unlensed TT, EE in \u00b5K\u00b2, 2018\n{t}# end".encode("latin-1"),
    "Fortran": lambda t: re.sub(r"E(?=[-+])", "D", t).encode(),
    "from 0": lambda t: t.replace("\n", "\n0" + " 0" * 7 + "\n1" + " 0" * 7 + "\n", 1).encode(),
    "CLASS's names for CAMB's format": lambda t: re.sub(
        ".*", "# 1:l 2:TT 3:EE 4:BB 5:TE 6:dd 7:dT 8:dE", t, count=1
    ).encode(),
}


def test_text_as_people_save_it_gives_the_same_result(run, tmp_path):
    original = run[0] / "run_lenspotentialCls.dat"
    for saving, save in SAVINGS.items():
        (tmp_path / saving).write_bytes(save(original.read_text()))
        assert_same(jl.read_spectra(tmp_path / saving), jl.read_spectra(original), rtol=0)
    lines = original.read_text().splitlines()
    (tmp_path / "late").write_text("\n".join(lines[:1] + lines[9:]))
    with pytest.warns(UserWarning, match="starts at l = 10"):
        late = jl.read_spectra(tmp_path / "late")
    np.testing.assert_array_equal(late.pp, jl.read_spectra(original).pp.at[:10].set(0))


def test_what_is_ambiguous_or_damaged_is_named(run, tmp_path):
    text, path = (run[0] / "run_lenspotentialCls.dat").read_text(), tmp_path / "a.dat"
    lines, spectra = text.splitlines(), jl.spectra_from_camb(run[1])
    lensed = (run[0] / "run_lensedCls.dat").read_text()
    plain = "\n".join(f"{ell} {spectra.tt[ell]}" for ell in range(2, 50))
    for message, content in {
        r"lensed spectra \(its B modes": lensed.partition("\n")[2],
        "unknown column 'xx'": text.replace("PP", "XX"),
        "9 unknown columns": "\n".join(f"{line} 1 1" for line in lines[1:]),
        "TT is far too small": plain,
        "BB is negative": text.replace("BB", "xx").replace("TE", "BB").replace("xx", "TE"),
        "line 6, starts with 7; expected the multipole 6": "\n".join(lines[:5] + lines[6:]),
        "has 3 columns; expected 8": f"{text} 9999 1 1",
        "line 3, holds 'NaN'": "\n".join([*lines[:2], "3 NaN 1 1 1 1 1 1"]),
        "has 7 columns after l, which are named": text.replace("EP", ""),
        "line 1, holds 'about 1000'": "2,about 1000,1,1\n3,900,1,1",
        "no rows of numbers": "",
        "not a FITS file": "SIMPLE  = T",
        "binary file": "\0\0\0\0 2 1\0\0\0\0",
    }.items():
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            jl.read_spectra(path)
    write_as_class(
        path, jl.Spectra(**vars(spectra) | {"bb": 0 * spectra.bb}), CLASS_HEADER.format("lensed ")
    )
    with pytest.raises(ValueError, match="its header says so"):
        jl.read_spectra(path)

    path.write_text(lensed)
    assert jl.read_spectra(path, allow_lensed=True).bb[100] > 0
    path.write_text(text.replace("PP", "XX"))
    chosen = jl.read_spectra(
        path, columns=["tt", None, None, None, "pp", None, None], scaling="camb"
    )
    assert_same(chosen, spectra, "tt pp")


def test_bb_is_not_taken_for_te_and_plain_spectra_are_read_on_request(run, tmp_path):
    path, table = tmp_path / "a.dat", np.loadtxt(run[0] / "run_lensedCls.dat")[:, :4]
    for header in ("", "TT EE BB", "columns: l TT EE BB"):
        np.savetxt(path, table, header=header)
        with pytest.raises(ValueError, match="its B modes" if header else "as BB would be"):
            jl.read_spectra(path)
    spectra = jl.spectra_from_camb(run[1])
    np.savetxt(path, np.transpose([np.arange(spectra.tt.size), spectra.tt, spectra.pp]))
    assert_same(jl.read_spectra(path, columns=["tt", "pp"], scaling="plain"), spectra, "tt pp")


def with_crosses():
    planck = jl.default_spectra()
    tp, ep = (0.01 * np.sqrt(cl * planck.pp) for cl in (planck.tt, planck.ee))
    return jl.Spectra(**vars(planck) | {"tp": tp, "ep": ep})


def camb_table(lmax):
    """The rows of a lenspotentialCls file."""
    ell, planck = np.arange(2, lmax + 1.0), with_crosses()
    unit = ell * (ell + 1)
    columns = [
        np.asarray(getattr(planck, name))[2 : lmax + 1] * unit ** (1 + name.count("p") / 2)
        for name in ("tt", "ee", "bb", "te", "pp", "tp", "ep")
    ]
    return np.c_[ell, np.transpose(columns) / (2 * np.pi)]


@pytest.mark.parametrize("header", ["L TT EE BB TE PP TP EP", ""])
def test_rounding_noise_in_a_tail_becomes_0_and_the_spectra_can_be_drawn_from(tmp_path, header):
    table, path = camb_table(8000), tmp_path / "a.dat"
    tail = table[:, 0] >= 6370
    table[tail, 2], table[tail, 4] = 2e-5 * np.sin(table[tail, 0] / 300), 3e-4
    np.savetxt(path, table, header=header)
    spectra, planck = jl.read_spectra(path), with_crosses()
    assert spectra.ee.min() == 0 and ((spectra.ee[2:] == 0) == (table[:, 2] < 0)).all()
    for name in ("tt", "ee", "te", "pp", "tp", "ep"):
        np.testing.assert_allclose(getattr(spectra, name)[2:6000], getattr(planck, name)[2:6000])
    matrices = np.asarray(covariance(spectra, dict.fromkeys("TEP", 8000), float)).T[2:]
    assert (matrices[:, 0, 1] ** 2 <= matrices[:, 0, 0] * matrices[:, 1, 1]).all()


def test_a_fault_is_left_to_the_call_that_uses_it(tmp_path):
    table, path = camb_table(2000), tmp_path / "a.dat"
    table[1798, 2], table[:, 7] = -5, np.nan
    np.savetxt(path, np.vstack([[0] + 7 * [np.nan], [1] + 7 * [np.inf], table]))
    spectra = jl.read_spectra(path, columns=["tt", "ee", "bb", "te", "pp", "tp", None])
    assert np.isfinite(covariance(spectra, {"E": 1799}, float)).all()
    with pytest.raises(ValueError, match=r"spectra.ee is -.* at l = 1800"):
        covariance(spectra, {"E": 1800}, float)


def test_the_advice_for_plain_spectra_works_and_is_not_given_twice(tmp_path):
    path, planck = tmp_path / "a.dat", jl.default_spectra()
    table = np.c_[np.arange(10001), planck.ee, planck.tt][: LMAX + 1]
    np.savetxt(path, table, header="l EE TT")
    with pytest.raises(ValueError, match="that is scaling='plain'"):
        jl.read_spectra(path)
    assert_same(jl.read_spectra(path, scaling="plain"), planck, "tt ee")
    table[9, 1] = -1
    np.savetxt(path, table, header="l EE TT")
    with pytest.raises(ValueError, match=r"EE is negative at l = 9\).* or mend that value.$"):
        jl.read_spectra(path, scaling="plain")


def scaled(spectra, names, unit=1.0):
    """l, and then D_l, with the CMB in this multiple of uK."""
    ell = np.arange(2, LMAX + 1)
    columns = [np.asarray(getattr(spectra, x))[ell] / unit ** (2 - x.count("p")) for x in names]
    return np.c_[ell, np.transpose(columns * (ell * (ell + 1))) / (2 * np.pi)]


def test_cambs_matrix_of_spectra_and_any_table_of_d_ell(run, tmp_path):
    expected, path = jl.spectra_from_camb(run[1]), tmp_path / "a.dat"
    matrix = run[0] / "run_scalCovCls.dat"
    named = jl.read_spectra(matrix)
    table = np.loadtxt(matrix)[: LMAX - 1].T
    for name, column in {"tt": 1, "te": 2, "tp": 3, "ee": 5, "ep": 6, "pp": 9}.items():
        ell, dl = scaled(named, [name]).T
        deflection = (ell * (ell + 1)) ** (name.count("p") / 2)
        np.testing.assert_allclose(dl * deflection, table[column], rtol=1e-12, err_msg=name)
    assert_same(jl.Spectra(**vars(named) | {"ep": None}), expected, "tt ee te pp tp", rtol=5e-3)
    # CAMB interpolates this table apart from the others, so EP crosses 0 a little elsewhere.
    ep, in_memory = (scaled(spectra, ["ep"])[:, 1] for spectra in (named, expected))
    crosses = in_memory[1:] * in_memory[:-1] < 0
    away = ~(np.r_[crosses, False] | np.r_[False, crosses])
    np.testing.assert_allclose(ep[away], in_memory[away], rtol=5e-3)
    path.write_text(matrix.read_text().partition("\n")[2])
    assert_same(jl.read_spectra(path), named, "tt ee te pp tp ep", rtol=0)
    pairs = ["tt", "te", "tp", "te", "ee", "ep", "tp", "ep", "pp"]
    matrix = tmp_path / "older.dat"  # CAMB once wrote D_L for the potential there
    np.savetxt(matrix, scaled(expected, pairs), header="L TxT TxE TxP ExT ExE ExP PxT PxE PxP")
    assert_same(jl.read_spectra(matrix), expected, "tt ee te pp tp ep")
    columns = ["tt", None, None, None, "ee", None, None, None, "pp"]
    with pytest.raises(ValueError, match=r"PP is far too small.* with scaling='dl'"):
        jl.read_spectra(matrix, columns=columns, scaling="camb")
    assert_same(jl.read_spectra(matrix, columns=columns, scaling="dl"), expected, "tt ee pp")
    for header in ("l PP TT", "ell Dl_PP D_l^TT"):
        np.savetxt(path, scaled(expected, ["pp", "tt"]), header=header)
        assert_same(jl.read_spectra(path), expected, "tt pp")


def test_number_counts_and_source_windows_are_left_out(run, tmp_path):
    expected, path = jl.spectra_from_camb(run[1]), tmp_path / "a.dat"
    for unit, header in {
        T_CMB: "1:l 2:TT 3:phiphi 4:dens[1]-dens[1] 5:phi-dens[1] 6:lens[1]-lens[2]",
        1.0: "L TxT PxP TxW1 W1xP W1xW1",
    }.items():
        table = scaled(expected, ["tt", "pp"], unit)
        np.savetxt(path, np.c_[table, 1e-6 / table[:, :1] * [1, 2, 3]], header=header)
        assert_same(jl.read_spectra(path), expected, "tt pp")


def test_no_scaling_is_advised_for_values_that_do_not_fit_it(run, tmp_path):
    expected, path = jl.spectra_from_camb(run[1]), tmp_path / "a.dat"
    mixed = np.c_[scaled(expected, ["tt"]), expected.pp[2 : LMAX + 1]]
    deflection = scaled(expected, ["tt", "pp"]) * [1, 1, 2 * np.pi]
    for table in (mixed, deflection, scaled(expected, ["tt", "pp"], 1e6)):  # the last in K^2
        np.savetxt(path, table, header="l TT PP")
        with pytest.raises(ValueError, match=r"convert each to plain C_l.* only then"):
            jl.read_spectra(path)


def test_healpix_fits_spectra(run, tmp_path):
    expected, path = jl.spectra_from_camb(run[1]), tmp_path / "cl.fits"
    four = np.array([expected.tt, expected.ee, expected.bb, expected.te])
    for stored, names in (
        (four[0], "tt"),
        (four, "tt ee bb te"),
        ([*four, *four[:2]], "tt ee bb te"),
    ):
        hp.write_cl(path, stored, dtype="f4", overwrite=True)
        spectra = jl.read_spectra(path)
        assert_same(spectra, expected, names)
        np.testing.assert_array_equal(spectra.tt, np.atleast_2d(hp.read_cl(path))[0])
    write_cl(path, 1e-12 * four, "K^2")
    assert_same(jl.read_spectra(path), expected, "tt ee bb te")
    hp.write_cl(path, 1e-12 * four, overwrite=True)  # K^2, or dimensionless?
    with pytest.raises(ValueError, match=r"convert each to plain C_l, in uK\^2"):
        jl.read_spectra(path)


@pytest.fixture(scope="module")
def with_tensors():
    options = {"r": 1, "WantTensors": True, "max_l_tensor": 700, "max_eta_k_tensor": 1400}
    parameters = camb.set_params(H0=67, mnu=0, lmax=600, lens_potential_accuracy=0, **options)
    return camb.get_results(parameters).get_cmb_power_spectra(lmax=600, CMB_unit="muK")


@pytest.mark.parametrize("lmax", [300, 399, 400, 600])
def test_tensor_modes_neither_hide_lensing_nor_pass_for_it(with_tensors, tmp_path, lmax):
    path, ell = tmp_path / "a.dat", np.arange(lmax + 1)
    np.savetxt(path, np.c_[ell, with_tensors["total"][ell]])
    with pytest.raises(ValueError, match=r"lensed spectra \(its B modes"):
        jl.read_spectra(path)
    np.savetxt(path, np.c_[ell, table := with_tensors["unlensed_total"][ell]])
    np.testing.assert_allclose(jl.read_spectra(path).bb[80], table[80, 2] * 2 * np.pi / (80 * 81))


@pytest.mark.parametrize(
    ("compute", "lensing"), [(camb.get_transfer_functions, True), (camb.get_background, False)]
)
def test_results_without_spectra_give_them_all_the_same(run, compute, lensing):
    parameters = run[1].Params.copy()
    parameters.DoLensing = lensing
    spectra, expected = jl.spectra_from_camb(compute(parameters)), camb.get_results(parameters)
    tt = expected.get_unlensed_scalar_cls(LMAX, CMB_unit="muK", raw_cl=True)[:, 0]
    np.testing.assert_allclose(spectra.tt[: LMAX + 1], tt, 1e-10)
    assert (spectra.pp is not None) == lensing
    parameters.WantCls = False
    for results in (camb.get_background(parameters), camb.CAMBdata()):
        with pytest.raises(ValueError, match="WantCls=True"):
            jl.spectra_from_camb(results)


def test_a_short_table_of_plain_spectra_does_not_pass_for_d_ell(tmp_path):
    path, planck = tmp_path / "a.dat", jl.default_spectra()
    table = np.c_[np.arange(10001), planck.tt, planck.pp][:11]
    np.savetxt(path, table, header="l TT PP")
    with pytest.raises(ValueError, match="that is scaling='plain'"):
        jl.read_spectra(path)
    np.savetxt(path, table, header="l Cl_TT Cl_PP")
    np.testing.assert_allclose(jl.read_spectra(path).pp[2:], planck.pp[2:11])
