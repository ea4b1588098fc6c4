"""Angular power spectra, and what follows from them alone."""

from jaxlens._spectra.spectra import Spectra

__all__ = ["Spectra"]  # where released pickles look for it
