"""Seeded damage to tables: each ends in finite numbers, or in an error that names the file.

For a longer run, set JAXLENS_FUZZ_CASES.
"""

import bz2
import gzip
import io
import lzma
import os
import random
import re
import time
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxlens as jl
from jaxlens.io._power_files import read_foreground, read_power
from tests.io.writers import write_cl

pytestmark = pytest.mark.usefixtures("in_folder")

CASES = int(os.environ.get("JAXLENS_FUZZ_CASES", "400"))
TOKENS = [
    *",;|\t\n\r\"'#%-. \0\u00a0\u2113\u0663",
    "",
    "nan",
    "inf",
    "1e308",
    "-1e999",
    "1e-320",
    "0",
]
TOKENS += ["32768", "1000000", "l", "TT", "PP", "P", "error", "...", "#N/A", "1,5", 5000 * "9"]


def spectra_rows(path):
    return [cl for cl in vars(jl.read_spectra(path)).values() if cl is not None]


def plain_rows(path):
    return [cl for cl in vars(jl.read_spectra(path, scaling="plain")).values() if cl is not None]


READERS = [
    spectra_rows,
    plain_rows,
    jl.io.read_beam,
    lambda path: jl.io.read_beam(path, "T", lmax=8),
    lambda path: read_power(path, "TQU"),
    lambda path: read_foreground(path, "QU", 8),
]


def zipped(content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a"), content, method)
    return stream.getvalue()


PACKINGS = [
    lambda content: gzip.compress(content, mtime=0),
    lambda content: lzma.compress(content, preset=0),
    lambda content: zipped(content, zipfile.ZIP_BZIP2),
    bz2.compress,
    zipped,
]


def samples():
    ell, planck = np.arange(2, 14), jl.default_spectra()
    plain = np.array([np.asarray(getattr(planck, name))[:14] for name in ("tt", "ee", "bb", "te")])
    d_ell, beam = plain[:, 2:] * ell * (ell + 1) / (2 * np.pi), np.exp(-(ell**2) / 300)
    for columns, header, mark in [
        ([ell, *d_ell], "L TT EE BB TE", "  "),
        ([ell, *d_ell], "", "\t"),
        ([ell - 2, ell, *d_ell[:2]], ",L,TT,EE", ","),
        ([ell, beam, beam**2], "A title\nl;T;P", ";"),
        ([ell, beam, beam, beam], "", " "),
        ([beam], "", " "),
    ]:
        np.savetxt(stream := io.BytesIO(), np.transpose(columns), "%.5g", mark, header=header)
        yield stream.getvalue()
    write_cl("cl.fits", plain, "uK^2")
    yield Path("cl.fits").read_bytes()


def with_bytes_changed(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([0, 1, 1, 1, 1, 9, 10**6])] = rng.randbytes(
            rng.choice([0, 1, 1])
        )
    return bytes(content)


def with_tokens_changed(content, rng):
    if content.startswith(b"SIMPLE"):  # the value of a card
        at = rng.choice([match.end() for match in re.finditer(b"= ", content[:5760])])
        value = rng.choice(["0", "-1", "3", "999999999", "1.5", "T", "''", "'L'", "'9E'", "'8A'"])
        return content[:at] + value.rjust(20).encode() + content[at + 20 :]
    tokens = re.split(r"([\s,;])", content.decode())
    for _ in range(rng.randint(1, 3)):
        old, new = rng.choice(tokens), rng.choice(TOKENS)
        if rng.random() < 0.2:
            tokens = [new if token == old else token for token in tokens]
        else:
            tokens[rng.randrange(len(tokens))] = new
    return "".join(tokens).encode(rng.choice(["utf-8", "utf-8", "utf-16", "utf-16-be"]))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:::astropy")
def test_damage_gives_finite_numbers_or_an_error_that_names_the_file():
    path, sound, results = Path("table"), list(samples()), 0
    for seed in range(CASES):
        rng = random.Random(seed)
        content = rng.choice([with_bytes_changed, with_tokens_changed])(rng.choice(sound), rng)
        if rng.random() < 0.3:
            content = rng.choice(PACKINGS)(content)
            content = with_bytes_changed(content, rng) if rng.random() < 0.7 else content
        path.write_bytes(content)
        for read in rng.sample(READERS, 3):
            start = time.process_time()
            try:
                rows = read(path)
            except ValueError as error:
                assert str(error).startswith("table"), seed
            else:
                assert np.isfinite(rows).all(), seed
                results += 1
            assert time.process_time() - start < 5, seed
    assert results > CASES / 20


@pytest.mark.parametrize(
    "content",
    [b"32768" + 4000 * b" 1", b"2" + 2**16 * b",1", 10**5 * b"(" + b"\n2 1", 10**5 * b'"1'],
    ids=["late", "wide", "brackets", "quotes"],
)
def test_a_small_file_takes_little_memory_and_time(content):
    Path("table").write_bytes(content)
    start = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"^table"):
            jl.read_spectra("table")
        assert tracemalloc.get_traced_memory()[1] < 1e8 and time.process_time() - start < 5
    finally:
        tracemalloc.stop()
