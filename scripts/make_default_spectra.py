"""Writes jaxlens/data/default_spectra.npz with CAMB.

The cosmology is Planck 2018's best fit to TT, TE, EE, lowE and lensing (A&A 641, A6, Table 1),
with no tensor modes.
"""

from pathlib import Path

import camb
import numpy as np

LMAX = 10000

parameters = camb.set_params(
    H0=67.32,
    ombh2=0.022383,
    omch2=0.12011,
    tau=0.0543,
    As=1e-10 * np.exp(3.0448),
    ns=0.96605,
    mnu=0.06,
    lmax=LMAX + 500,
    lens_potential_accuracy=4,
)
results = camb.get_results(parameters)
tt, ee, _, te = results.get_unlensed_scalar_cls(LMAX, CMB_unit="muK", raw_cl=True).T
pp = results.get_lens_potential_cls(LMAX, raw_cl=True)[:, 0]
table = {"tt": tt, "ee": ee, "te": te, "pp": pp}
np.savez_compressed(
    Path(__file__).parents[1] / "jaxlens" / "data" / "default_spectra.npz",
    **{name: cl.astype(np.float32) for name, cl in table.items()},
)
