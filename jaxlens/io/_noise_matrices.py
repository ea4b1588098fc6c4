"""From each pixel's matrix of T, Q and U to the weights of T, and those of Q and U together.

The likelihood has no correlation between the noise of T and of polarization, so each gets the
inverse of its own block of the covariance. That is exact for "T" and for "QU".
"""

import numpy as np

Entries = dict[str, np.ndarray]  # by TT, TQ, TU, QQ, QU and UU, as far as there are any

# A determinant below this, over the product of the diagonal, is single precision's rounding.
_SINGULAR = 1e-5


def _ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom != 0)


def _without_polarization(weights: Entries, singular: np.ndarray) -> Entries:
    return {x: row if x == "TT" else np.where(singular, 0, row) for x, row in weights.items()}


def of_covariance(covariance: Entries) -> tuple[Entries, np.ndarray]:
    """The weights, and where Q and U are lost. A variance of 0 marks a pixel that was not seen."""
    weights = {x: _ratio(1.0, row) for x, row in covariance.items() if x[0] == x[1]}
    if "QU" not in covariance:
        return weights, np.zeros(0, bool)
    q, u = weights["QQ"], weights["UU"]
    coupling = np.where((q > 0) & (u > 0), covariance["QU"] * q * u, 0)
    independence = 1 - np.where(coupling != 0, coupling * covariance["QU"], 0)
    block = {"QQ": q, "QU": -coupling, "UU": u}
    weights |= {x: _ratio(row, independence) for x, row in block.items()}
    singular = ~(independence > _SINGULAR)
    return _without_polarization(weights, singular), singular


def of_inverse(inverse: Entries) -> tuple[Entries, np.ndarray]:
    """The same from the inverse covariance, whose blocks are too large where T mixes with Q and U.

    A pixel that was seen at fewer than three angles keeps T alone, as in a mapmaker.
    """
    if "QU" not in inverse:
        return inverse, np.zeros(0, bool)
    q, u, coupling = inverse["QQ"], inverse["UU"], inverse["QU"]
    weights = dict(inverse)
    if "TQ" in inverse:
        t, tq, tu = inverse["TT"], weights.pop("TQ"), weights.pop("TU")
        weights["QQ"], weights["UU"] = q - _ratio(tq**2, t), u - _ratio(tu**2, t)
        weights["QU"] = coupling - _ratio(tq * tu, t)
    # Over the diagonal. One of Q and U may stand alone, with no weight in the other.
    kept = [np.where(x > 0, _ratio(weights[name], x), 1) for name, x in (("QQ", q), ("UU", u))]
    is_pair = (q > 0) & (u > 0)
    determinant = kept[0] * kept[1] - np.where(is_pair, _ratio(weights["QU"] ** 2, q * u), 0)
    singular = ~((determinant > _SINGULAR) & (kept[0] > 0)) | (~is_pair & (weights["QU"] != 0))
    if "TQ" in inverse:
        before = 1 - np.where(is_pair, _ratio(coupling**2, q * u), 0)
        weights["TT"] = np.where(singular, t, t * _ratio(determinant, before))
    return _without_polarization(weights, singular), singular
