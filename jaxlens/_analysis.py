"""From a survey's maps to what a paper holds: bandpowers, nulls, cross-spectra and a release."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxlens._bandpowers import arguments, null, release
from jaxlens._bandpowers.checkpoint import Identity
from jaxlens._bandpowers.cross import CrossCalibration, CrossSpectrum, Tracer, unfiltered
from jaxlens._bandpowers.empirical import Loader, signature_of
from jaxlens._bandpowers.modelled import ModelSimulations, row_width
from jaxlens._bandpowers.own import SurveySimulations
from jaxlens._bandpowers.pipeline import Options, Parts, Pipeline, parts_of
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._bandpowers.runs import Runs
from jaxlens._bandpowers.statistic import Measurement
from jaxlens._bandpowers.team import Team
from jaxlens._base import checks, fingerprint
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.vetting import vet
from jaxlens._data.likelihoods import sharing_cut_fits
from jaxlens._data.observation import Observation, arrays_of, is_blank, last_modelled
from jaxlens._estimators.posterior import MAX_ITERATIONS
from jaxlens._estimators.run_settings import stored_reach
from jaxlens._estimators.search import MAX_STEPS, checked_tolerance
from jaxlens._spectra.spectra import Spectra
from jaxlens.grids import RingGrid
from jaxlens.io._release import ReleaseFolder


class Analysis:
    """Runs a survey's simulations once. It then measures any maps of that survey.

    Under `jax.distributed`, every process makes the same calls, and gets the same results.

    Args:
        obs: The data, or maps of zeros that only describe the survey. For the quadratic estimator
            it may be a list of 4 or more splits that have the same beam and independent noise: then
            no noise model enters the bias.
        spectra: The fiducial unlensed spectra, as for `quadratic_estimate`.
        edges: Rising integers from 2 to at most lmax_potential + 1. Bin i holds the multipoles
            from edges[i] to below edges[i + 1].
        lmax_unlensed: The band limit of the unlensed sky, for the MAP and the likelihood: a few
            hundred above that of the data.
        lmax_potential: That of the estimate.
        estimator: "quadratic" or "map".
        second, pairs, harden: For the quadratic estimator, as for `quadratic_estimate`.
        simulations: How many of the stated model: at least 4, and by default 16, or 5 for the MAP.
            Three more measure the normalization. Or the survey's own, as anything with a length
            whose item i is `(maps, potential)`: maps like the observation's, and the phi_LM that
            lensed them. For splits, two legs or several arrays the maps are a list.
        key: Seeds our simulations; by default `jax.random.key(0)`.
        devices: CPU devices that each take a simulation at a time, such as `jax.devices()`.
        checkpoint: A file that is written after each round of simulations, and resumed from if it
            exists. The simulations' maps go into a folder beside it.
        progress: Whether to show progress bars.
        epsilon: The accuracy of each lensing operation, as for `lens`.
        tolerance: Of the MAP's searches. By default it follows the amplitude's error.
        max_steps: The limit on each of those.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if data contradict the model, or else
            the survey's own simulations.

    Raises:
        RuntimeError: If a filter or a search does not converge.
    """

    _measures_data = False  # as it simulates, and keeps that in the checkpoint

    def __init__(
        self,
        obs: Observation | Sequence[Observation],
        spectra: Spectra,
        *,
        edges: ArrayLike,
        lmax_unlensed: int,
        lmax_potential: int,
        estimator: str = "quadratic",
        second: Observation | None = None,
        pairs: Sequence[str] | None = None,
        harden: str | ArrayLike | None = None,
        simulations: int | Sequence[Any] | None = None,
        key: Array | None = None,
        devices: Sequence[Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        epsilon: float | None = None,
        tolerance: float | None = None,
        max_steps: int = MAX_STEPS,
        max_iterations: int = MAX_ITERATIONS,
        check_data: bool = True,
    ):
        arguments.refuse_if_traced(obs, second, spectra, key)
        self._count, self._own = arguments.checked_simulations(simulations, estimator)
        lmax_potential = checks.integer(lmax_potential, "lmax_potential", 2, checks.MAX_LMAX)
        options = Options(
            edges=arguments.checked_edges(edges, lmax_potential),
            lmax_unlensed=checks.integer(lmax_unlensed, "lmax_unlensed", 2, checks.MAX_LMAX),
            lmax_potential=lmax_potential,
            estimator=estimator,
            pairs=pairs,
            harden=harden,
            key=jax.random.key(0) if key is None else checks.random_key(key),
            epsilon=epsilon,
            max_iterations=checks.integer(max_iterations, "max_iterations", 1),
            max_steps=checks.integer(max_steps, "max_steps", 1),
            trusts_model=self._own is None,
            checks_data=check_data,
        )
        if tolerance is not None and estimator != "map":
            raise ValueError("tolerance is for the searches of estimator='map'. Leave it out.")
        tolerance = None if tolerance is None else checked_tolerance(tolerance)
        parts, team = parts_of(obs, second), Team(devices)
        first = parts.observations[0]
        self._runs = runs = Runs(checkpoint, team, progress, lmax_potential, first.beam.dtype)
        checks_now = check_data and (self._measures_data or not is_blank(first))
        self._cut_fits: dict[tuple, Any] = {}
        with runs.session() as archive, sharing_cut_fits(self._cut_fits):
            stored = team.leaders_number(team.together(lambda: stored_reach(archive, first)))
            vetted = parts, spectra, options, checks_now, None if stored is None else int(stored)
            last = team.together(lambda: _vet(*vetted))
            self._last = runs.entries["lmax_maps"] = int(team.leaders_number(last) or last)
            self._pipeline = pipeline = Pipeline(parts.modelled_to(self._last), spectra, options)
            self._description = pipeline.description(pipeline.parts)
            keeps_draws = not arrays_of(first)
            runs.identify(
                Identity(pipeline.settings(), self._measures_data, row_width(pipeline), keeps_draws)
            )
            kept = team.leaders_number(runs.contents.tolerance)
            if None not in (kept, tolerance) and kept != tolerance:
                raise ValueError(
                    f"The checkpoint was written with different tolerance, {kept}. To resume, "
                    "leave it out. To start a new run, pass another path."
                )
            team.together(lambda: pipeline.prepare(kept or tolerance))
            runs.contents = runs.contents._replace(tolerance=pipeline.statistic.tolerance)
            self._simulations: ModelSimulations | SurveySimulations
            if self._own is None:
                data = self._own_data if self._measures_data else None
                self._simulations = ModelSimulations(pipeline, runs, self._count, data)
            else:
                checked = self._own_data() if checks_now else None
                self._simulations = SurveySimulations(pipeline, runs, self._own, checked)
        self._nulls: dict[str, null.NullTest] = {}
        self._crosses: dict[tuple[Any, ...], CrossCalibration] = {}
        self._latest: tuple[str, Measurement] | None = None

    def _own_data(self) -> list[Array]:
        return self._pipeline.data_of(self._pipeline.parts.observations)

    def _measured(self, obs: Any, second: Any) -> Measurement:
        """The last one is kept, since the same maps go to several methods."""
        arguments.refuse_if_traced(obs, second)
        pipeline, parts = self._pipeline, parts_of(obs, second).modelled_to(self._last)
        arguments.check_described(
            parts, pipeline.parts, pipeline.description(parts), self._description
        )
        data = pipeline.data_of(parts.observations)
        name = fingerprint.digest(*data)
        if self._latest is None or self._latest[0] != name:
            check = pipeline.options.checks_data
            with sharing_cut_fits(self._cut_fits):
                _vet(parts, pipeline.given, pipeline.options, check, self._last)
            self._latest = name, self._simulations.measure(data, check)
        return self._latest[1]

    def measure(
        self, obs: Observation | Sequence[Observation], second: Observation | None = None
    ) -> Bandpowers:
        """Debiased bandpowers of the convergence, of any maps with the first ones' description."""
        return self._simulations.calibration.bandpowers(self._measured(obs, second).powers)

    def null(
        self, obs: Observation, *, simulations: int | Sequence[Any] | None = None
    ) -> Bandpowers:
        """Bandpowers of a difference map. They should scatter about 0, which `.pte` tests.

        It is filtered as the data are, with the quadratic estimator. The first map of each noise
        runs simulations of that.

        Args:
            obs: The difference of two splits, with the analysis's pixels, and with its own noise.
                The level of that is measured, so the maps may have any factor.
            simulations: How many of the noise that `obs` states: by default as many as the analysis
                has, and at least 32. Or the survey's own of that difference: item i is its maps.
        """
        arguments.refuse_if_traced(obs)
        pipeline = self._pipeline
        difference = arguments.checked_difference(obs, pipeline.parts.observations[0], self._last)
        load: Loader
        wanted = max(self._count, null.FEWEST) if simulations is None else simulations
        count, given = arguments.checked_simulations(wanted, "quadratic")
        if given is None:
            name, load = null.stated_noise(pipeline, difference)
            labels = [f"noise simulation {i}" for i in range(count)]
        else:
            own = given

            def load(index: int) -> tuple[list[Array], None]:
                return pipeline.data_of(own.load(index, [difference]).parts), None

            first = self._runs.team.together(lambda: signature_of(*load(0)))
            name, labels = (
                fingerprint.digest(first.round(2) + 0.0)[:16],
                list(map(own.label, range(len(own)))),
            )
        if (known := f"{name}-{len(labels)}") not in self._nulls:
            if given is None and self._own is not None and pipeline.options.checks_data:
                self._runs.team.together(self._check_the_stated_noise)
            is_same = pipeline.options.estimator == "quadratic" and pipeline.parts.legs == 1
            theory = pipeline.theory if is_same else pipeline.theory_of(pipeline.plain_quadratic)
            scale = self._simulations.calibration.scales.signal if is_same else 1.0
            self._nulls[known] = null.NullTest(
                pipeline, self._runs, name, labels, load, theory, scale
            )
        return self._nulls[known].bandpowers(pipeline.data_of([difference]))

    def _check_the_stated_noise(self) -> None:
        assert self._own is not None
        pipeline = self._pipeline
        try:
            parts = pipeline.parts._replace(
                observations=self._own.load(0, pipeline.parts.observations).parts
            )
        except ValueError:  # those that are done need not be at hand any more
            parts = pipeline.parts
        try:
            _vet(
                parts,
                pipeline.given,
                pipeline.options._replace(trusts_model=True),
                True,
                self._last,
            )
        except DataMismatchError as error:
            raise DataMismatchError(
                "The stated model does not describe the survey's simulations, so its noise would "
                "not describe a difference map. Give null your own simulations of the difference, "
                f"or mend the model: {error.cause}"
            ) from None

    def cross_spectrum(
        self,
        obs: Observation | Sequence[Observation],
        alm: ArrayLike,
        mask: ArrayLike | None = None,
        grid: RingGrid | None = None,
        *,
        pixel_window: bool = False,
        second: Observation | None = None,
    ) -> CrossSpectrum:
        """Bandpowers of the convergence with a tracer, such as galaxies, in the analysis's bins.

        The response is measured on the simulations, under the tracer's mask. For those of the
        stated model, the first call lenses each once more.

        Args:
            obs, second: The data, as for `measure`.
            alm: The tracer's coefficients, in the data's frame. Or its real map on `grid`.
            mask: `(npix,)`, weights by which its map is multiplied here: 0 where it was not
                observed. By default the whole sky, or where its map has values.
            grid: That of the mask.
            pixel_window: Whether the tracer was binned into the HEALPix pixels of `grid`, as
                galaxies are. Their window is then part of the result's.
        """
        options, dtype = self._pipeline.options, self._pipeline.statistic.prior.dtype
        tracer = Tracer(alm, mask, grid, pixel_window, options.edges, options.lmax_potential, dtype)
        estimate = self._measured(obs, second).estimate[0]
        if (name := tracer.identity()) not in self._crosses:
            self._crosses[name] = CrossCalibration(
                self._pipeline, tracer, self._simulations.reconstructions
            )
        return self._crosses[name].spectrum(estimate, tracer)

    def write_release(
        self,
        folder: str | os.PathLike[str],
        obs: Observation | Sequence[Observation],
        *,
        second: Observation | None = None,
        frame: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """The convergence with its mask, noise, response, bandpowers and simulations, for healpy.

        Args:
            folder: It is made if need be. Its README describes the files.
            obs, second: The data, as for `measure`.
            frame: For the headers; by default that of the maps' files.
            overwrite: Whether to replace an earlier release there.
        """
        pipeline, team = self._pipeline, self._runs.team
        files = team.together(
            lambda: (
                ReleaseFolder(folder, pipeline, self._count, frame, overwrite)
                if team.leads
                else None
            )
        )

        def write(method: Callable[..., None], *contents: Any) -> None:
            team.together(lambda: method(files, *contents) if files else None)

        measured = self._measured(obs, second)
        by_multipole = release.by_multipole(pipeline, self._simulations.reconstructions())
        for index, simulation in enumerate(self._simulations.reconstructions()):
            write(ReleaseFolder.write_simulation, index, release.released(pipeline, simulation))
        bands = self._simulations.calibration.bandpowers(measured.powers)
        write(ReleaseFolder.write, unfiltered(pipeline, measured.estimate[0]), by_multipole, bands)

    def __repr__(self) -> str:
        estimator, edges = self._pipeline.options.estimator, self._pipeline.options.edges
        return f"Analysis({estimator}, {len(edges) - 1} bins, {self._count} simulations)"


def _vet(parts: Parts, spectra: Spectra, options: Options, check: bool, last: int | None) -> int:
    choices: dict[str, Any] = {
        "check": check and options.trusts_model,
        "allow_sources": options.harden is not None,
    }
    return max(
        vet(leg, spectra, last=last and min(last, last_modelled(leg[0])), **choices)
        for leg in parts.by_leg()
    )


class _OfOneDataSet(Analysis):
    _measures_data = True


def lensing_spectrum(
    obs: Observation | Sequence[Observation],
    spectra: Spectra,
    *,
    edges: ArrayLike,
    lmax_unlensed: int,
    lmax_potential: int,
    **options: Any,
) -> Bandpowers:
    """Debiased bandpowers of the convergence, with their covariance, windows and likelihood.

    It is short for `Analysis(obs, spectra, ...).measure(obs)`, and takes the same arguments.
    """
    options |= {"lmax_unlensed": lmax_unlensed, "lmax_potential": lmax_potential}
    analysis = _OfOneDataSet(obs, spectra, edges=edges, **options)
    simulations = analysis._simulations
    if isinstance(simulations, ModelSimulations):
        return simulations.calibration.bandpowers(simulations.of_the_data)
    return analysis.measure(obs, options.get("second"))
