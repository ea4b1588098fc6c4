"""Small files that claim, or inflate to, far more than there is memory for."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import jaxlens as jl
from tests.io.writers import CAR, image, plain_table, save, table
from tests.test_native import run_python

pytestmark = pytest.mark.usefixtures("in_folder")


def claiming(hdu, **cards):
    """The bytes of a file whose last header has these cards in place of the true ones."""
    content = Path(save("true.fits", hdu)).read_bytes()
    for key, value in cards.items():
        start = content.rindex(f"{key:8}=".encode())
        content = content[:start] + fits.Card(key, value).image.encode() + content[start + 80 :]
    return content


def inflating(start, filler=b"\0"):
    """To 4 GB. Members of a gzip file are joined."""
    return gzip.compress(start) + 256 * gzip.compress(filler * (2**24 // len(filler)))


def test_each_is_refused_under_a_cap_on_memory_and_time():
    tiles = fits.CompImageHDU(np.ones((6, 12), "i4"), fits.Header(CAR))
    empty = fits.PrimaryHDU().header.tostring().encode()
    extension = fits.ImageHDU().header.tostring().encode()
    one_mode = plain_table({"index": np.array([32000**2 + 32001]), "real": 1.0, "imag": 0.0})
    files = {
        "rows.map": (claiming(table("T"), NAXIS2=10**13), "headers claim"),
        "fewer rows.map": (claiming(table("T"), NAXIS2=10**7), "cut short"),
        "columns.map": (claiming(table("T"), TFIELDS=10**9), "damaged"),
        "cells.map": (claiming(table("T"), TFORM1="200000000D"), "damaged"),
        "axes.map": (claiming(image(1.0), NAXIS=10**9), "damaged"),
        "negative.map": (claiming(image(1.0), NAXIS2=-30), "damaged"),
        "planes.map": (claiming(image([1.0]), NAXIS3=10**12), "headers claim"),
        "tiles.map": (claiming(tiles, ZNAXIS1=10**6, ZNAXIS2=10**6), "headers claim"),
        "nside.map": (claiming(table({"PIXEL": [0], "T": 1.0}), NSIDE=32768), "pixels would take"),
        "fine.map": (claiming(image(1.0), CDELT1=-1e-12), "Mend CDELT"),
        "lmax.alm": (claiming(one_mode), "l = 32000 would take"),
        "data.map": (inflating(claiming(table("T"), NAXIS2=5 * 10**8)), "headers claim"),
        "zeros.map": (inflating(b""), "not a FITS file"),
        "tail.map": (inflating(claiming(table("T"))), "damaged"),
        "header.map": (inflating(b"SIMPLE  =", b" "), "headers pass the limit"),
        "headers.map": (inflating(empty, extension), "headers pass the limit"),
        "digits.beam": (inflating(b"", b"1"), "passes the limit"),
        "lines.beam": (gzip.compress(b"1\n" * 2**24), "passes the limit"),
        "line.beam": (gzip.compress(b"1 " * 2**24), "characters long"),
    }
    for name, (content, _) in files.items():
        Path(name).write_bytes(content)
    result = run_python(
        f"""
import os, resource, time
import astropy.io.fits, astropy.units, astropy.wcs
import jaxlens as jl
os.chdir({str(Path.cwd())!r})
if os.path.exists("/proc/self/statm"):
    with open("/proc/self/statm") as file:
        memory = int(file.read().split()[0]) * resource.getpagesize() + 5 * 10**8
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, 2 * (int(time.process_time()) + 30,))
for name in {list(files)}:
    try:
        print(getattr(jl.io, "read_" + name.split(".")[1])(name).shape)
    except ValueError as error:
        print(error)
""",
        JAXLENS_READ_LIMIT_GB="1",
    )
    assert result.returncode == 0, result.stderr
    for (name, (_, cause)), line in zip(files.items(), result.stdout.splitlines(), strict=True):
        assert line.startswith(name) and cause in line, line


def test_the_limit_follows_the_memory_and_can_be_raised(monkeypatch):
    Path("huge.fits").write_bytes(claiming(table("T"), NAXIS2=10**15))
    with pytest.raises(ValueError, match=r"would take 8e\+06 GB; expected at most"):
        jl.io.read_map("huge.fits")
    for limit, message in {"1e-7": "raise .* JAXLENS_READ_LIMIT_GB", "much": "is 'much'"}.items():
        monkeypatch.setenv("JAXLENS_READ_LIMIT_GB", limit)
        with pytest.raises(ValueError, match=message):
            jl.io.read_map("true.fits")
    monkeypatch.setenv("JAXLENS_READ_LIMIT_GB", "1e-6")
    assert jl.io.read_map("true.fits")[0].all()


def test_each_compression_and_harmless_endings_are_read():
    whole = claiming(table({"T": np.arange(1.1, 49)}))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.fits", whole)
    forms = [bz2.compress(whole), lzma.compress(whole), Path("a.zip").read_bytes()]
    for content in (*forms, whole + bytes(5000), whole[: 2 * 2880 + 48 * 8]):
        Path("a.fits").write_bytes(content)
        np.testing.assert_array_equal(jl.io.read_map("a.fits")[0], np.arange(1.1, 49))
