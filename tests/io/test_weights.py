"""Weights, variances and their matrices, against NumPy's inverses."""

import healpy as hp
import numpy as np
import pytest

from tests.io.test_survey import first, observe
from tests.io.writers import NPIX, image, table

pytestmark = pytest.mark.usefixtures("in_folder")

ENTRIES = dict(zip(["II", "IQ", "IU", "QQ", "QU", "UU"], np.c_[np.triu_indices(3)], strict=True))
SO_DIV = 1e12 * np.array([[0.02, 0, 0], [0, 0.01, 0.001], [0, 0.001, 0.01]])


def scanned(rng, hits=6):
    """The inverse covariance of pixels that are each seen at a few angles, in 1 / uK^2."""
    angles = rng.uniform(0, 2 * np.pi, (NPIX, hits))
    pointing = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], -1)
    return 0.002 * np.einsum("phi,phj->pij", pointing, pointing)


def columns(matrices, suffix=""):
    return {name + suffix: matrices[:, i, j] for name, (i, j) in ENTRIES.items()}


def weights(fields, *hdus, **options):
    """In the first pixel."""
    return observe(fields, inverse_variance=hdus, **options).inverse_variance[:, 0].tolist()


def assert_inverts_blocks(obs, covariance, pixels=slice(None)):
    if "T" in obs.fields:
        np.testing.assert_allclose(obs.inverse_variance[0, pixels], 1 / covariance[:, 0, 0], 1e-4)
    if "QU" in obs.fields:
        block = np.linalg.inv(covariance[:, 1:, 1:])
        found = [*obs.inverse_variance[-2:, pixels], obs.inverse_covariance_qu[pixels]]
        expected = [block[:, 0, 0], block[:, 1, 1], block[:, 0, 1]]
        np.testing.assert_allclose(found, expected, 1e-4, 1e-8)


@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_a_matrix_and_its_inverse_give_each_fields_own_noise(rng, fields, convention):
    covariance = np.linalg.inv(scanned(rng))
    signs = np.array([1, 1, -1 if convention == "IAU" else 1])
    stored = 1e-12 * covariance * np.outer(signs, signs)
    for hdu in (
        table(
            {"I_STOKES": 1.0, "HITS": 6} | columns(stored, "_COV"), "Kcmb^2", POLCCONV=convention
        ),
        table(columns(np.linalg.inv(stored)), "K^-2", POLCCONV=convention),
    ):
        assert_inverts_blocks(observe(fields, inverse_variance=(hdu,)), covariance)


def test_weights_that_state_no_convention_have_that_of_the_maps(rng):
    covariance = np.linalg.inv(scanned(rng))
    hdu = table(columns(covariance * np.outer([1, 1, -1], [1, 1, -1]), "_COV"), "uK^2")
    obs = observe("QU", [table("T Q U", "uK", POLCCONV="IAU")], inverse_variance=(hdu,))
    assert_inverts_blocks(obs, covariance)


def test_each_band_of_a_file_keeps_its_own_coupling():
    values = {"QQ_90": 2.0, "QU_90": 0.5, "UU_90": 2.0, "QQ_15": 3.0, "UU_15": 3.0}
    options = {"inverse_variance": (table(values, "uK^-2"),)}
    obs = observe("QU", **options, inverse_variance_columns=["QQ_90", "UU_90"])
    np.testing.assert_allclose(obs.inverse_covariance_qu, 0.5)
    obs = observe("QU", **options, inverse_variance_columns=["QQ_15", "UU_15"])
    assert obs.inverse_covariance_qu is None


def test_pixels_with_no_variance_or_a_singular_covariance_have_no_weight():
    covariance = np.tile(100 * np.eye(3), (NPIX, 1, 1))
    covariance[:4] = np.array([0, hp.UNSEEN, np.nan, np.inf])[:, None, None]
    covariance[4, 1, 2] = 100
    obs = observe("TQU", inverse_variance=(table(columns(covariance, "_COV"), "uK^2"),))
    np.testing.assert_allclose(
        obs.inverse_variance, 0.01 * (1 - np.array([*map(first, (4, 5, 5))]))
    )


@pytest.mark.parametrize("hits", [1, 2])
def test_pixels_that_were_seen_at_too_few_angles_keep_only_t(rng, hits):
    inverse = scanned(rng, 12)
    inverse[:10] = scanned(rng, hits)[:10]
    inverse[10] = np.outer([1, 1, 0], [1, 1, 0])
    hdu = table(columns((1e12 * inverse).astype("f4")), "K^-2")
    obs = observe("TQU", inverse_variance=(hdu,))
    assert not obs.inverse_variance[1:, :11].any() and not obs.inverse_covariance_qu[:11].any()
    np.testing.assert_allclose(obs.inverse_variance[0, :11], inverse[:11, 0, 0], 1e-6)
    assert_inverts_blocks(obs, np.linalg.inv(inverse[11:]), slice(11, None))


def test_a_matrix_that_is_nowhere_positive_is_refused():
    with pytest.raises(ValueError, match=r"inverse_variance.fits: .* not positive in 48 pixels"):
        weights("QU", table({"QQ": 1.0, "QU": 2.0, "UU": 1.0}, "uK^-2"))


@pytest.mark.parametrize("planes", [SO_DIV, np.triu(SO_DIV), np.tril(SO_DIV), SO_DIV[1:, 1:]])
@pytest.mark.parametrize("cards", [{}, {"CTYPE3": "STOKES", "CTYPE4": "STOKES"}])
def test_an_image_of_matrices(planes, cards):
    fields, start = "TQU"[-len(planes) :], 4 - len(planes)
    hdu = image(planes, BUNIT="K^-2", POLCCONV="COSMO", CRVAL3=start, CRVAL4=start, **cards)
    obs = observe(fields, [image([1.0, 2, 3], BUNIT="K")], inverse_variance=(hdu,))
    np.testing.assert_allclose(obs.inverse_variance[:, 0], [0.02, 0.01, 0.01][-len(planes) :])
    np.testing.assert_allclose(obs.inverse_covariance_qu, 0.001)


def test_three_arrays_weights_are_not_taken_for_a_matrix():
    hdu = image(np.outer([1.0, 3, 5], [2, 1, 1]), BUNIT="uK^-2")
    maps = [image([1.0, 2, 3], BUNIT="K")]
    with pytest.raises(ValueError, match="inverse_variance_columns="):
        weights("TQU", hdu, maps=maps)
    assert weights("TQU", hdu, maps=maps, inverse_variance_columns=[3, 4, 5]) == [6, 3, 3]


def test_weights_may_carry_the_unit_of_their_map():
    maps, expected = [image([1.0, 2, 3], BUNIT="K")], pytest.approx([0.02, 0.01, 0.01])
    assert weights("TQU", image(np.diag(SO_DIV), BUNIT="K"), maps=maps) == expected
    for holds, hdu in {
        "weights": image([0.02, 0.01, 0.01], BUNIT="uK"),
        "deviations": image(np.diag(SO_DIV) ** -0.5, BUNIT="K"),
    }.items():
        with pytest.raises(ValueError, match=f"inverse_variance_holds='{holds}'"):
            weights("TQU", hdu, maps=maps)
        assert weights("TQU", hdu, maps=maps, inverse_variance_holds=holds) == expected


@pytest.mark.parametrize(
    ("value", "unit", "holds"),
    [(1e-10, "K", "variances"), (100, "uK", "variances"), (0.01, "uK", "weights")],
)
def test_healpys_six_columns_may_hold_either(value, unit, holds):
    hp.write_map("six.fits", np.outer([value, 0, 0, value, 0, value], np.ones(NPIX)))
    options = {"inverse_variance": "six.fits", "default_unit": unit}
    with pytest.raises(ValueError, match=f"six.fits: .*inverse_variance_holds='{holds}'"):
        observe("TQU", **options)
    obs = observe("TQU", **options, inverse_variance_holds=holds)
    np.testing.assert_allclose(obs.inverse_variance, 0.01)
    assert obs.inverse_covariance_qu is None


@pytest.mark.parametrize(
    ("name", "value", "unit"),
    [("T", 1e-4, "mK^2"), ("VARIANCE", 100.0, None), ("RMS", 1e-5, "K"), ("IVAR", 1e10, "K")],
)
def test_a_name_or_a_unit_tells_what_a_map_holds(name, value, unit):
    assert weights("T", table({name: value}, unit), default_unit="uK") == [pytest.approx(0.01)]


@pytest.mark.parametrize(
    ("fields", "hdu", "options", "message"),
    [
        ("T", table({"T": 1e-10}), {}, r"1e\+11 uK or more .* inverse_variance_holds="),
        ("T", table("IVAR", "K^2"), {}, "both variances and weights"),
        ("T", table("II_COV"), {"inverse_variance_holds": "weights"}, "those of variances"),
        ("T", table("T"), {"inverse_variance_holds": "ivar"}, "expected 'weights'"),
        ("T", table("HITS"), {}, "HITS counts hits"),
        ("T", table("T HITS"), {"inverse_variance_columns": "HITS"}, "HITS counts hits"),
        ("T", table({"IVAR": -1.0}), {}, "inverse_variance.fits gives a weight of -1"),
        ("T", table("IVAR", "MJy/sr"), {}, "to the power -2"),
        ("TQU", table("QQ"), {"inverse_variance_columns": 0}, "expected weights of T too"),
        ("QU", table("QQ UU"), {"polarization_weight": 0.5}, "Leave out polarization_weight="),
        ("QU", table("IVAR"), {"polarization_weight": 0}, "polarization_weight is 0"),
        ("QU", table("Q_VAR U_VAR"), {"inverse_covariance_qu": (table("T"),)}, "column QU_COV"),
    ],
)
def test_what_cannot_be_right_is_refused(fields, hdu, options, message):
    with pytest.raises(ValueError, match=message):
        weights(fields, hdu, default_unit="K", **options)


@pytest.mark.parametrize("fields", ["QU", "TQU"])
def test_one_map_of_weights_is_halved_if_it_is_that_of_t_and_else_asked_about(fields):
    halved = pytest.approx([4, 2, 2][-len(fields) :])
    for hdu in (
        table({"II": 4.0}, "uK^-2"),
        table({"I_STOKES": 1.0, "II_COV": 0.25}),
        table({"IVAR": 4.0}, TELESCOP="act"),
    ):
        assert weights(fields, hdu, default_unit="uK") == halved
    for hdu, options in (
        (table({"T": 4.0}, "uK^-2"), {}),  # healpy's name for any map
        (table({"W090": 1.0, "W150": 4.0}, "uK^-2"), {"inverse_variance_columns": "W150"}),
    ):
        with pytest.raises(ValueError, match=r"polarization_weight=0\.5.*polarization_weight=1"):
            weights(fields, hdu, **options)
        assert weights(fields, hdu, **options, polarization_weight=0.5) == halved
        assert weights(fields, hdu, **options, polarization_weight=1) == len(fields) * [4]


def test_one_map_of_weights_is_polarizations_if_it_or_the_maps_say_so():
    assert weights("QU", table({"P_WEIGHT": 4.0}, "uK^-2")) == [4, 4]
    assert weights("QU", table({"IVAR": 4.0}, "uK^-2"), maps=[table("Q U", "uK")]) == [4, 4]
