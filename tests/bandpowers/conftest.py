import jax
import pytest

from jaxlens._bandpowers import theory
from jaxlens._base.fingerprint import digest
from jaxlens._spectra.n1 import n1_kernel

_KERNELS = {}


def _remembered(*arguments):
    leaves, structure = jax.tree.flatten(arguments)
    if (key := (structure, digest(*leaves))) not in _KERNELS:
        _KERNELS[key] = n1_kernel(*arguments)
    return _KERNELS[key]


@pytest.fixture(autouse=True)
def shared_n1(monkeypatch):
    """It takes most of a small analysis's time, and dozens of them have the same."""
    monkeypatch.setattr(theory, "n1_kernel", _remembered)
