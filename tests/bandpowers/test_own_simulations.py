"""A survey's own simulations, here of maps with a filter and a gain that are not stated."""

import functools
import pickle
import shutil

import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._data.own_simulations import OwnSimulations
from tests import small_survey as survey
from tests.bandpowers import peer, tiny
from tests.oracles import ducc_synthesis
from tests.small_survey import TOP

MISSTATED = pytest.mark.filterwarnings("ignore:. has .* times the expected power")


@functools.cache
def simulation(seed):
    return peer.masked_maps(seed, filtered=True)


class Simulations:
    def __init__(self, count, first=1000, changed=None):
        self.count, self.first, self.changed, self.loaded = count, first, changed or {}, []

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        self.loaded.append(index)
        maps, potential = simulation(self.first + index)
        return self.changed.get(index, lambda *pair: pair)(maps, potential)


def filtered(seed, **changes):
    return peer.masked(seed, filtered=True, **changes)


@functools.cache
def calibrated():
    return peer.analysis_of(filtered(0), simulations=Simulations(60))


@functools.cache
def of_eight():
    return peer.analysis_of(filtered(0), simulations=Simulations(8)).measure(filtered(0))


def missing(*_):
    raise FileNotFoundError("sim.fits")


@MISSTATED
def test_they_correct_what_the_model_misses():
    analysis = calibrated()
    results = [analysis.measure(filtered(seed)) for seed in range(60)]
    peer.assert_unbiased(results, survey.spectra())
    for changes, expected in [({"pp": 1.2}, 0.2), ({"noise": 1.2}, 0)]:
        moved = [analysis.measure(filtered(seed, **changes)).amplitude[0] for seed in range(10)]
        shift = np.mean(moved) - np.mean([bands.amplitude[0] for bands in results[:10]])
        assert shift == pytest.approx(expected, abs=0.035)
    # The stated model alone gets them wrong.
    stated = peer.analysis_of(filtered(0), check_data=False)
    wrong = np.mean([stated.measure(filtered(seed)).pte for seed in range(10)])
    assert wrong < 0.01


def test_a_mock_that_is_one_of_them_is_not_in_its_own_mean_field():
    amplitudes = [calibrated().measure(filtered(1000 + index)).amplitude[0] for index in range(60)]
    assert np.mean(amplitudes) == pytest.approx(1, abs=0.035)
    brighter = calibrated().measure(peer.described(1.02 * filtered(1000).maps)).amplitude[0]
    assert brighter / amplitudes[0] == pytest.approx(1.02**4, abs=0.02)


def test_the_data_are_checked_against_them():
    maps = peer.masked_maps(0, filtered=True)[0]
    source = maps.copy()
    source[0, np.flatnonzero(peer.DEPTH)[3000]] += 100 * maps.std()
    simulations = Simulations(40)
    with pytest.raises(jl.DataMismatchError, match="times the power of the simulations"):
        peer.analysis_of(peer.described(1e-3 * maps), simulations=simulations)
    assert simulations.loaded == [0, 1, 2, 3]
    for wrong, message in [(1.5 * maps, r"E has 2\.\d times"), (source, "A bright source")]:
        with pytest.raises(jl.DataMismatchError, match=message):
            calibrated().measure(peer.described(wrong))


def test_a_missing_one_is_named_and_the_finished_ones_are_kept(tmp_path):
    path, obs = tmp_path / "run.npz", filtered(0)
    expected = peer.analysis_of(obs, simulations=(whole := Simulations(8))).measure(obs)
    assert whole.loaded == list(range(8))
    with pytest.raises(ValueError, match=r"simulations\[6\] could not be loaded .*sim\.fits"):
        peer.analysis_of(obs, simulations=Simulations(8, changed={6: missing}), checkpoint=path)
    resumed = peer.analysis_of(obs, simulations=(rest := Simulations(8)), checkpoint=path)
    assert rest.loaded == [0, 6, 7]
    tiny.assert_same(resumed.measure(obs), expected)

    # A finished checkpoint needs neither the simulations nor the folder of their maps.
    shutil.rmtree(tmp_path / "run.npz.maps")
    gone = Simulations(8, changed=dict.fromkeys(range(8), missing))
    tiny.assert_same(
        peer.analysis_of(obs, simulations=gone, checkpoint=path).measure(obs), expected
    )
    fewer = peer.analysis_of(obs, simulations=Simulations(6), checkpoint=path).measure(obs)
    tiny.assert_same(fewer, peer.analysis_of(obs, simulations=Simulations(6)).measure(obs))
    changes = lambda maps, phi: (1.05 * maps, phi), lambda maps, phi: (maps, -phi)
    for other in (
        Simulations(8, first=2000),
        8,
        *(Simulations(8, changed={0: x}) for x in changes),
    ):
        with pytest.raises(ValueError, match="written with different simulations"):
            peer.analysis_of(obs, simulations=other, checkpoint=path, check_data=False)


def test_a_misshapen_one_is_named(tmp_path):
    obs, first = filtered(0), Simulations(1)[0]
    convergence = peer.ELL * (peer.ELL + 1) / 2
    for change, message in [
        (lambda maps, phi: (maps[:, :-1], phi), r"simulations\[1\]: its maps are float64 of shape"),
        (lambda maps, phi: (maps * np.nan, phi), r"simulations\[1\]: its maps holds nan in pixel"),
        (lambda maps, phi: (0 * maps, phi), "all zeros"),
        (lambda maps, phi: maps, r"expected the pair \(maps, potential\)"),
        (lambda maps, phi: (maps, phi.real), "its potential has dtype float64"),
        (lambda maps, phi: (maps, jl.alm.resize(phi, 20)), "ends at L = 20; expected 49 or more"),
        (lambda maps, phi: (maps, hp.almxfl(phi, convergence)), "and not the convergence"),
    ]:
        with pytest.raises(ValueError, match=message):
            own = OwnSimulations(Simulations(4, changed={1: change}), "simulations", 4)
            own.load(1, [obs], survey.spectra().pp, 49)
    twice = Simulations(5, changed={4: lambda *_: first})
    with pytest.raises(
        ValueError, match=r"simulations\[0\] and simulations\[4\] hold the same maps"
    ):
        peer.analysis_of(obs, simulations=twice, checkpoint=tmp_path / "run.npz")
    peer.analysis_of(obs, simulations=(mended := Simulations(5)), checkpoint=tmp_path / "run.npz")
    assert mended.loaded == [0, 4]
    with pytest.raises(TypeError, match="mean_field is a generator"):
        jl.quadratic_estimate(obs, survey.spectra(), lmax_potential=TOP, mean_field=(x for x in []))


def scaled(gain):
    return lambda maps, phi: (gain * maps, phi)


def mispaired(maps, _):
    return maps, Simulations(1, first=2000)[0][1]


@pytest.mark.parametrize(
    ("index", "change", "message", "redone"),
    [
        (
            1,
            scaled(1000),
            r"simulations\[1\] is unlike the rest: E has .*e",
            [1, 4, 5, 6, 7],
        ),
        (4, scaled(1e-6), r"simulations\[4\] is unlike the rest", [4, 5]),
        (7, scaled(1.5), r"simulations\[7\] is unlike the rest: E has 2\.", [6, 7]),
        (6, mispaired, r"simulations\[6\]: its maps respond to its potential by only", [6, 7]),
    ],
)
def test_a_wrong_one_is_named_and_not_kept(tmp_path, index, change, message, redone):
    def run(simulations):
        path = tmp_path / "run.npz"
        return peer.analysis_of(filtered(0), simulations=simulations, checkpoint=path)

    with pytest.raises(ValueError, match=message):
        run(Simulations(8, changed={index: change}))
    tiny.assert_same(run(mended := Simulations(8)).measure(filtered(0)), of_eight(), 1e-6)
    assert sorted(set(mended.loaded) - {0}) == redone


def test_one_that_is_left_out_leaves_the_checkpoint(tmp_path):
    nine, obs = Simulations(9), filtered(0)
    with_another = [nine[i] for i in (0, 1, 2, 3, 4, 8, 5, 6, 7)]
    peer.analysis_of(obs, simulations=with_another, checkpoint=tmp_path / "run.npz")
    fewer = peer.analysis_of(obs, simulations=Simulations(8), checkpoint=tmp_path / "run.npz")
    tiny.assert_same(fewer.measure(obs), of_eight(), 1e-6)


@MISSTATED
def test_the_estimators_name_a_wrong_one_and_allow_for_short_potentials(tmp_path):
    def estimate(changed):
        own = Simulations(6, changed=changed)
        return jl.quadratic_estimate(
            filtered(0), survey.spectra(), lmax_potential=TOP, mean_field=own
        )

    with pytest.raises(jl.DataMismatchError, match=r"mean_field\[5\] is unlike the rest"):
        estimate({5: scaled(10)})
    with pytest.raises(ValueError, match=r"mean_field\[2\]: its maps respond"):
        estimate({2: mispaired})

    short = dict.fromkeys(range(6), lambda maps, phi: (maps, jl.alm.resize(phi, 49)))
    response = np.asarray(estimate(short).response)
    peer.analysis_of(filtered(0), simulations=Simulations(6, changed=short)).write_release(
        tmp_path, filtered(0)
    )
    for found in (response, hp.read_cl(tmp_path / "response.fits")):
        np.testing.assert_allclose(found[49:], found[20:50].mean(), atol=0.15)


@MISSTATED
def test_they_give_the_quadratic_estimate_its_mean_field_as_do_coefficients():
    obs, simulations = filtered(0), Simulations(4)

    def estimate(obs, mean_field):
        options = {"mean_field": mean_field, "check_data": mean_field is simulations}
        return jl.quadratic_estimate(obs, survey.spectra(), lmax_potential=TOP, **options)

    zero = np.zeros(jl.alm.size(TOP), complex)
    raw = [estimate(peer.described(simulations[i][0]), zero) for i in range(4)]
    mean = np.mean([x.potential for x in raw], axis=0)
    own, given, plain = (estimate(obs, x) for x in (simulations, mean, zero))
    assert survey.correlation(own.potential, plain.potential - mean) > 0.9999
    np.testing.assert_allclose(given.potential, plain.potential - mean, atol=1e-12)
    assert np.linalg.norm(given.filtered - own.filtered) < 0.1 * np.linalg.norm(
        plain.filtered - own.filtered
    )
    with pytest.raises(jl.DataMismatchError, match="the power of the simulations"):
        estimate(peer.described(3 * obs.maps), simulations)
    with pytest.raises(ValueError, match=r"mean_field\[0\]: .* and not the convergence"):
        estimate(
            obs,
            [[maps, 100 * potential] for maps, potential in map(simulations.__getitem__, (0, 1))],
        )
    # Their response is that of the filtered maps, although each is in the mean field.
    tracer = simulations[0][1] * 1e3
    ours = calibrated().cross_spectrum(obs, tracer)
    theirs = peer.masked_analysis().cross_spectrum(peer.masked(0), tracer)
    expected = np.mean(ours.response[1:3] / theirs.response[1:3])
    assert np.mean(own.response[12:34]) / np.mean(plain.response[12:34]) == pytest.approx(
        expected, rel=0.12
    )
    assert pickle.loads(pickle.dumps(own)).potential.shape == zero.shape
    with pytest.raises(ValueError, match="expected coefficients to L = 80"):
        estimate(obs, zero[:6])


@MISSTATED
def test_a_search_that_resumes_does_not_filter_them_again(tmp_path):
    def run(simulations, **options):
        return survey.reconstruct(filtered(0), mean_field=simulations, tolerance=0.3, **options)

    path, again = tmp_path / "run.npz", Simulations(4)
    with pytest.warns(jl.ConvergenceWarning):
        run(Simulations(4), checkpoint=path, max_steps=1)
    resumed = run(again, checkpoint=path)
    assert again.loaded == [0] and np.load(path)["own_mean_field"].any()
    np.testing.assert_array_equal(resumed.potential, run(Simulations(4)).potential)
    with pytest.raises(ValueError, match="different mean_field"):
        run(Simulations(4, first=2000), checkpoint=path)


@pytest.mark.large
@MISSTATED
def test_they_take_a_pointing_error_out_of_the_map():
    phi = peer.PHI[: peer.GRID.nphi[0]]
    orders = np.fft.fftfreq(phi.size, 1 / phi.size)
    waves = np.exp(1j * np.outer(orders, phi + 0.012 * np.sin(8 * phi))) / phi.size

    def mispointed(seed):
        sky, potential = peer.lensed_and_potential(rng := np.random.default_rng(seed))
        rings = ducc_synthesis(sky, peer.GRID, survey.LMAX, 2).reshape(2, -1, phi.size)
        moved = (np.fft.fft(rings) @ waves).real.reshape(2, -1)
        sky = np.asarray(jl.analysis(moved, peer.GRID, lmax=survey.LMAX, spin=2))
        return ducc_synthesis(sky, peer.GRID, survey.LMAX, 2) + peer.noise_maps(rng), potential

    def error(mean_field):
        """In the order m that the pointing has."""
        result = survey.reconstruct(peer.described(maps), mean_field=mean_field, check_data=False)
        ell, m = hp.Alm.getlm(TOP)
        return np.sum(
            (np.abs(np.asarray(result.potential) - true) * ell**2)[(m == 8) & (ell < 20)] ** 2
        )

    maps, true = mispointed(0)
    assert error([mispointed(seed) for seed in range(1, 25)]) < 0.5 * error(None)


@pytest.mark.large
@pytest.mark.parametrize("kind", ["splits", "map"])
def test_they_serve_splits_and_the_map(kind):
    def sky(seed):
        lensed, potential = peer.lensed_and_potential(rng := np.random.default_rng(seed))
        count = 4 if kind == "splits" else 1
        parts = [peer.observed(rng, 0.93 * lensed, count * survey.NOISE) for _ in range(count)]
        return parts if count > 1 else parts[0], potential

    options = {"estimator": "map"} if kind == "map" else {}
    analysis = peer.analysis_of(
        sky(0)[0], simulations=[sky(1000 + i) for i in range(30)], **options
    )
    peer.assert_unbiased([analysis.measure(sky(seed)[0]) for seed in range(30)], survey.spectra())
