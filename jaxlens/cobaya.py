"""Our bandpowers as a likelihood of Cobaya. It needs the extra `cobaya`.

likelihood:
  jaxlens.cobaya.LensingLikelihood:
    bandpowers: bandpowers.fits
"""

from typing import Any, ClassVar

import numpy as np

from jaxlens._bandpowers.result import CALIBRATION, SKY_FRACTION
from jaxlens._base.extras import require
from jaxlens._base.precision import double_precision
from jaxlens._spectra.spectra import Spectra
from jaxlens.io import read_bandpowers

__all__ = ["LensingLikelihood"]

_Likelihood: Any = require("cobaya.likelihood").Likelihood


class LensingLikelihood(_Likelihood):
    """It asks the theory for the potential's spectrum, and for the unlensed ones of the CMB.

    Its parameter `A_phiphi` multiplies the potential's spectrum, and is 1 unless you sample it.

    Attributes:
        bandpowers: The file, from `io.write_bandpowers` or `jaxlens spectrum`.
        lensing_only: Whether to marginalize the CMB's spectra, for a run without their likelihood.
        sky_fraction, calibration: For that, as for `Bandpowers.marginalized`.
    """

    bandpowers: str | None = None
    lensing_only: bool = False
    sky_fraction: float = SKY_FRACTION
    calibration: float = CALIBRATION
    params: ClassVar[dict[str, Any]] = {"A_phiphi": {"value": 1.0, "latex": r"A_{\phi\phi}"}}
    type = "CMB"

    def initialize(self) -> None:
        if self.bandpowers is None:
            raise ValueError(
                "LensingLikelihood needs bandpowers: the file that write_bandpowers made."
            )
        self.bands = read_bandpowers(self.bandpowers)
        if self.lensing_only:
            self.bands = self.bands.marginalized(self.sky_fraction, self.calibration)
        self.bands._refuse_a_null()

    def get_requirements(self) -> dict[str, Any]:
        unlensed = {name: slopes.shape[-1] - 1 for name, slopes in self.bands._slopes.items()}
        lensed = {"Cl": {"pp": self.bands.window.shape[-1] - 1}}
        return lensed | ({"unlensed_Cl": unlensed} if unlensed else {})

    def logp(self, **parameters: Any) -> float:
        cls = {"pp": parameters["A_phiphi"] * self.provider.get_Cl(ell_factor=False)["pp"]}
        if self.bands._slopes:
            unlensed = self.provider.get_unlensed_Cl(ell_factor=False, units="FIRASmuK2")
            cls |= {name: unlensed[name] for name in self.bands._slopes}
        # The theory's spectra are of the right kind wherever the sampler goes, so none is refused.
        with double_precision():
            value = float(self.bands._log_likelihood_about(self.bands._expected(Spectra(**cls))))
        return value if np.isfinite(value) else -np.inf
