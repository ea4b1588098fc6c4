"""Masks, weights and frames that go with observed maps."""

import numpy as np
import pytest
from astropy.io import fits

import jaxlens as jl
from tests.io.writers import NPIX, cut_sky, image, save, spt3g, table

pytestmark = pytest.mark.usefixtures("in_folder")


def first(count):
    return (np.arange(NPIX) < count) * 1.0


def observe(fields, maps=None, **options):
    options = {
        name: save(f"{name}.fits", *x) if isinstance(x, tuple) else x for name, x in options.items()
    }
    if "inverse_variance" not in options:
        options["noise_level"] = 1
    path = save("maps.fits", *maps or [table("T Q U", "uK")])
    return jl.io.read_observation(path, fields, beam=np.ones(4), **options)


def observed(fields, *mask, **options):
    return np.count_nonzero(observe(fields, mask=mask, **options).inverse_variance, -1).tolist()


def test_a_cut_sky_is_masked_where_it_has_no_pixels():
    obs = observe("TQU", cut_sky([100.0, 2.0, 3.0]))
    assert obs.maps[:, 29].tolist() == [100, 2, 3]
    weight = 4 * np.pi / NPIX / np.radians(1 / 60) ** 2
    np.testing.assert_allclose(obs.inverse_variance, 3 * [weight * first(30)])


@pytest.mark.parametrize(
    ("names", "fields", "expected"),
    [
        ("TEMPERATURE Q_POLARISATION U_POLARISATION", "QU", [20, 30]),
        ("U_STOKES Q_STOKES I_STOKES", "TQU", [30, 20, 10]),
        ("I_STOKES PMASK TMASK PMASKINP", "TQU", [30, 20, 20]),
        ("MASK_INT MASK_POL", "QU", [20, 20]),
        ("TEMPERATURE N_OBS", "QU", [10, 10]),
        ("TEMPERATURE MASK", "TQU", [20, 20, 20]),
        ("GAL060", "QU", [10, 10]),
        ("HITS", "T", [10]),
    ],
)
def test_each_field_gets_its_own_mask(names, fields, expected):
    masks = {name: first(10 + 10 * i) for i, name in enumerate(names.split())}
    assert observed(fields, table(masks, POLCCONV="IAU")) == expected


@pytest.mark.parametrize(
    "names", ["GAL020 GAL040 GAL060 GAL070", "GAL020 GAL040 GAL060", "F100 F143", "TMASK"]
)
def test_a_choice_of_masks_is_listed_and_can_be_made(names):
    masks = table({name: first(10 + 10 * i) for i, name in enumerate(names.split())})
    with pytest.raises(ValueError, match=rf"'{names.split()[-1]}'\]; .* with mask_columns="):
        observed("QU", masks)
    assert observed("QU", masks, mask_columns=names.split()[-1]) == 2 * [10 * len(names.split())]


def test_masks_in_several_extensions_and_rounded_or_empty_ones():
    masks = table({"MASK": first(9)}, EXTNAME="DUST"), table({"MASK": first(5)}, EXTNAME="SOURCES")
    with pytest.raises(ValueError, match=r"\['DUST.MASK', 'SOURCES.MASK'\]"):
        observed("T", *masks)
    assert observed("T", *masks, mask_columns="SOURCES.MASK") == [5]
    assert observed("T", table({"MASK": first(9) * (1 - 2e-7) + 1e-8})) == [9]
    with pytest.raises(ValueError, match=r"masks all of Q.* mask_columns="):
        observed("TQU", table({"T": first(9), "Q": 0.0, "U": 0.0}))


@pytest.mark.parametrize(
    ("fields", "expected"), [("T", [40]), ("QU", [20, 20]), ("TQU", [40, 20, 20])]
)
def test_a_name_in_two_extensions_is_taken_from_each_fields_own(fields, expected):
    def masks(*names):
        return [
            table({"F100": first(9), "F143": first(count)}, EXTNAME=name)
            for name, count in zip(names, (40, 20), strict=True)
        ]

    assert observed(fields, *masks("SRC-INT", "SRC-POL"), mask_columns="F143") == expected
    with pytest.raises(ValueError, match=r"2 columns named 'F143'.*\['AA.F143', 'BB.F143'\]"):
        observed(fields, *masks("AA", "BB"), mask_columns="F143")
    assert observed(fields, *masks("AA", "BB"), mask_columns="BB.F143") == len(fields) * [20]


def test_maps_with_no_data_are_refused_by_name():
    with pytest.raises(ValueError, match=r"maps.fits has no observed pixel, given mask.fits"):
        observe(
            "T", [table({"T": np.where(first(9), np.nan, 1)}, "uK")], mask=(table({"T": first(9)}),)
        )
    with pytest.raises(ValueError, match=r"maps.fits holds inf uK in 48 pixels"):
        observe("T", [table({"T": np.inf}, "uK")])


@pytest.mark.parametrize(
    ("names", "unit", "expected"),
    [
        ("IVAR", "1/uK^2", [1, 1]),
        ("IVAR", "1 / mK2", [1e-6, 1e-6]),
        ("QU II UU QQ", "uK^-2", [4, 3]),
        ("T Q U", None, [2e-6, 3e-6]),
        ("Q U Q_WEIGHT U_WEIGHT", None, [3e-6, 4e-6]),
        ("HITS INVERSE_VARIANCE", "Tcmb", [2e-6, 2e-6]),
    ],
)
def test_weights_are_found_by_name_and_unit(names, unit, expected):
    weights = (table(names, unit, POLCCONV="IAU"),)
    obs = observe("QU", [table("Q U")], inverse_variance=weights, default_unit="mK")
    np.testing.assert_allclose(obs.inverse_variance[:, 0], expected)


@pytest.mark.parametrize("names", ["SIGNAL HITS", "W090 W150"])
def test_what_is_named_as_no_weight_is_not_taken_for_one(names):
    options = {"inverse_variance": (table(names),), "default_unit": "uK", "maps": [table("Q U")]}
    with pytest.raises(ValueError, match=r"one inverse variance.* inverse_variance_columns="):
        observe("QU", **options)
    assert (observe("QU", **options, inverse_variance_columns=0).inverse_variance == 1).all()


def test_one_file_of_spt3g_holds_the_maps_and_their_weight_matrix():
    files = {"inverse_variance": "maps.fits", "inverse_covariance_qu": "maps.fits"}
    hdus = spt3g()
    hdus[4].data[:], hdus[5].data[:], hdus[7].data[:] = 0, 0, 5
    with pytest.raises(ValueError, match=r"states no unit. Give it with default_unit="):
        observe("TQU", hdus, **files)
    obs = observe("TQU", hdus, **files, default_unit="mK")
    assert obs.maps[:, 0].tolist() == [1e3, 2e3, -3e3]
    np.testing.assert_allclose(obs.inverse_variance[:, 0], [11e-6, 14e-6, 16e-6])
    np.testing.assert_allclose(obs.inverse_covariance_qu, -5e-6)


def test_acts_maps_and_weights():
    act = {"TELESCOP": "act", "POLCCONV": "IAU", "CRVAL1": 15.0001}
    maps = [image([1.0, 2.0, 3.0], CTYPE3="STOKES", BUNIT="uK", **act)]
    obs = observe(
        "QU",
        maps,
        inverse_variance=(image([4.0, 2, 2], CTYPE3="STOKES", BUNIT="uK^-2", POLCCONV="IAU"),),
    )
    assert obs.maps[:, 0].tolist() == [2, -3] and (obs.inverse_variance == 2).all()
    obs = observe("QU", maps, inverse_variance=(image(4.0, BUNIT="uK^-2", **act),))
    np.testing.assert_allclose(obs.inverse_variance, 2)


@pytest.mark.parametrize("role", ["mask", "inverse_variance", "templates"])
def test_files_in_different_frames_are_refused(role):
    maps = [table("T", "uK", COORDSYS="GALACTIC")]
    with pytest.raises(ValueError, match=f"maps.fits is galactic and {role}.fits is equatorial"):
        observe("T", maps, **{role: (table("T", "uK^-2", COORDSYS="C"),)})
    for frame in ("G", None):
        obs = observe("T", maps, **{role: (table("T", "uK^-2", COORDSYS=frame),)})
        assert obs.inverse_variance.all()


def test_wrong_arguments_are_named():
    path = save("maps.fits", table("T", "uK"))
    for message, options in {
        "one of noise_level and inverse_variance": {},
        "noise_level is .*one for each of T": {"noise_level": [1, 2]},
        "The noise is -1": {"noise_level": -1},
        "mask_columns= needs mask=": {"noise_level": 1, "mask_columns": 0},
    }.items():
        with pytest.raises(ValueError, match=message):
            jl.io.read_observation(path, "T", beam=np.ones(4), **options)


@pytest.mark.parametrize(
    ("written", "asked", "expected"),
    [
        *((x, None, x) for x in (None, True, False)),
        *((None, x, x) for x in (True, False)),
        (True, False, False),
    ],
)
def test_a_file_says_whether_its_maps_hold_the_pixel_window(written, asked, expected):
    jl.io.write_map("t.fits", np.ones(NPIX), jl.grids.healpix(2), pixel_window=written)
    assert fits.getheader("t.fits", 1).get("PIXWIN") is written
    obs = jl.io.read_observation("t.fits", "T", beam=np.ones(4), noise_level=1, pixel_window=asked)
    options = {"beam": np.ones(4), "inverse_variance": 1, "pixel_window": expected}
    direct = jl.MapObservation(obs.maps, obs.grid, "T", **options)
    assert obs.pixel_window is direct.pixel_window and (obs.beam == direct.beam).all()


def test_a_pixel_window_that_the_maps_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"maps.fits: .*no pixel window.* pixel_window="):
        observe("T", [table("T", "uK", PIXWIN=False)], pixel_window=True)
    with pytest.raises(TypeError, match="pixel_window is 'no'"):
        observe("T", pixel_window="no")


def test_an_image_says_so_too():
    jl.io.write_map("t.fits", np.ones(32), jl.grids.fejer1(4, 8), pixel_window=True)
    assert jl.io.read_observation("t.fits", "T", beam=np.ones(4), noise_level=1).pixel_window
