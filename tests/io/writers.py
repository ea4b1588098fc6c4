"""Files in the layouts of HEALPix, Planck, ACT and spt3g, with one number in each column."""

import healpy as hp
import numpy as np
from astropy.io import fits

NPIX = 48
CAR = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -30.0, "CDELT2": 30.0}
CAR |= {"CRPIX1": 6.5, "CRPIX2": 3.5, "CRVAL1": 15.0, "CRVAL2": 0.0}


def table(columns, unit=None, **cards):
    """`columns` maps names to values, or is names that get 1, 2, ... A card of None is left out."""
    if isinstance(columns, str):
        columns = {name: index + 1.0 for index, name in enumerate(columns.split())}
    size = max((np.size(x) for x in columns.values() if np.ndim(x)), default=NPIX)
    arrays = {name: np.broadcast_to(values, size) for name, values in columns.items()}
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(name, "D", unit, array=x)
            if x.dtype.kind == "f"
            else fits.Column(name, "J", array=x)
            for name, x in arrays.items()
        ]
    )
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 2} | cards
    hdu.header.update({key: value for key, value in cards.items() if value is not None})
    return hdu


def plain_table(columns, **cards):
    return table(columns, **{"PIXTYPE": None, "ORDERING": None, "NSIDE": None} | cards)


def image(planes, **cards):
    return fits.ImageHDU(np.multiply.outer(planes, np.ones((6, 12))), fits.Header(CAR | cards))


def save(path, *hdus, **primary):
    first, *rest = hdus
    if isinstance(first, fits.ImageHDU) and not isinstance(first, fits.CompImageHDU):
        hdus = [fits.PrimaryHDU(first.data, first.header), *rest]
    else:
        hdus = [fits.PrimaryHDU(header=fits.Header(primary)), *hdus]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def cut_sky(signals, names=("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), **cards):
    """HEALPix's layout for experiments, in the first 30 pixels."""
    cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL", "POLAR": True}
    others = {"N_OBS": 7, "SERROR": 0.5}
    return [
        table({"PIXEL": np.arange(30), "SIGNAL": signal} | others, "uK", EXTNAME=name, **cards)
        for signal, name in zip(signals, names, strict=False)
    ]


def spt3g(**cards):
    """An image for each of T, Q and U, with 1 to 3, and for each weight, with 11 to 16."""
    cards = {"MAPTYPE": "FLAT", "UNITS": "Tcmb", "POLCCONV": "IAU", "WEIGHTED": False} | cards
    entries = ("TT", "TQ", "TU", "QQ", "QU", "UU")
    return [image(1.0 + i, POLTYPE=x, ISWEIGHT=False, **cards) for i, x in enumerate("TQU")] + [
        image(11.0 + i, WTYPE=x, ISWEIGHT=True, **cards) for i, x in enumerate(entries)
    ]


def write_cl(path, spectra, unit):
    """Before version 1.20, healpy writes no unit."""
    hp.write_cl(path, spectra, overwrite=True)
    for column in range(len(spectra)):
        fits.setval(path, f"TUNIT{column + 1}", value=unit, ext=1)
