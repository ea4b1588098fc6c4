"""Damaged FITS files end in a result, or in a ValueError that names the file.

For a longer search: python -m tests.io.test_fuzz FOLDER FIRST_SEED COUNT
"""

import bz2
import gzip
import io
import lzma
import os
import random
import resource
import sys
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import jaxlens as jl
from tests.io.writers import CAR, NPIX, cut_sky, image, plain_table, save, spt3g, table
from tests.test_native import run_python

NAME, FIXTURES = "fuzzed.fits", Path(__file__).parents[1] / "fixtures"
VALUES = [
    *("0", "1", "-1", "2", "3", "7", "64", "999", "100000", "2147483648", "1" + 25 * "0"),
    *("0.0", "0.5", "-30.0", "1E-30", "1E300", "1E999", "NAN", "T", "F", "(1, 2)", "", "'"),
    *("''", "'x'", "'1'", "'STOKES'", "'EXPLICIT'", "'NESTED'", "'IAU'", "'K^2'", "'K^999'"),
    *("'RA---CEA'", "'DEC--TAN'", "'IMAGE'", "'TABLE'", "'BINTABLE'", "'PIXEL'", "'(2,2)'"),
    *("'8A'", "'8L'", "'2E'", "'2J'", "'0D'", "'C'", "'64X'", "'PD(3)'", "'K'"),
]
KEYS = (
    "BSCALE BZERO BLANK BUNIT TSCAL1 TZERO2 TDIM1 TNULL1 TUNIT2 TTYPE1 TFORM2 THEAP GROUPS EXTNAME "
    "WCSAXES CTYPE3 CRVAL3 CRPIX3 CDELT3 CUNIT1 PC1_1 PC99_99 CD1_1 PV2_1 CROTA2 A_ORDER LONPOLE "
    "INDXSCHM OBJECT FIRSTPIX BAD_DATA NSIDE POLCCONV PIXWIN LMIN ZIMAGE JLFORMAT"
)


def observing(maps=NAME, **files):
    options = files if "inverse_variance" in files else files | {"noise_level": 1}
    return lambda: jl.io.read_observation(
        maps, "TQU", beam=np.ones(4), default_unit="uK", **options
    )


def originals():
    """Sound files, each with the calls that read it."""
    healpix, car = save("healpix.fits", table("T Q U")), save("car.fits", image([1.0, 2, 3]))
    maps = [
        lambda: jl.io.read_map(NAME),
        lambda: jl.io.read_map(NAME, fields="QU", whole_rings=False),
        lambda: jl.io.read_frame(NAME),
        observing(),
    ]
    beam, falling = [lambda: jl.io.read_beam(NAME)], 0.9 ** np.arange(9)
    matrix = {"II_COV": 2.0, "IQ_COV": 0.1, "IU_COV": 0.1, "QQ_COV": 3.0, "QU_COV": 0.2}
    mask = table({"TMASK": np.arange(NPIX) % 2, "PMASK": 1})
    made = [
        ([table("I_STOKES Q_STOKES U_STOKES", "K_CMB", ORDERING="NESTED")], maps),
        (cut_sky([1.0, 2.0, 3.0]), maps),
        ([image([1.0, 2, 3], CTYPE3="STOKES", CRVAL3=1, POLCCONV="IAU", BUNIT="uK")], maps),
        (spt3g()[:3], maps),
        ([fits.CompImageHDU(np.ones((3, 6, 12), "f4"), fits.Header(CAR))], maps),
        ([table(matrix | {"UU_COV": 3.0}, "uK^2")], [observing(healpix, inverse_variance=NAME)]),
        ([image(np.eye(3) + 0.1, BUNIT="uK^-2")], [observing(car, inverse_variance=NAME)]),
        ([mask], [observing(healpix, mask=NAME)]),
        ([table("T Q U")], [observing(healpix, templates=[NAME])]),
        ([plain_table({"ELL": np.arange(9), "BEAM": falling})], beam),
        ([fits.ImageHDU(falling)], beam),
    ]
    stored = {"alm": [lambda: jl.io.read_alm(NAME)], "car": maps}
    stored["bandpowers"] = [lambda: jl.io.read_bandpowers(NAME)]
    return [(Path(save(NAME, *hdus)).read_bytes(), calls) for hdus, calls in made] + [
        (gzip.decompress((FIXTURES / f"{kind}-v1.fits.gz").read_bytes()), calls)
        for kind, calls in stored.items()
    ]


def with_a_card_changed(content, rng):
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    ends = [at for at in range(0, len(content), 80) if content[at : at + 8] == b"END     "]
    at, how = rng.choice(cards), rng.random()
    key, rest = content[at : at + 8].decode("latin-1"), ""
    if how < 0.3 and (at_end := rng.choice(ends)) % 2880 < 2800:
        at, key, rest = at_end, rng.choice(KEYS.split()), f"{'END':80}"
    card = f"{'' if how > 0.9 else f'{key:8}= {rng.choice(VALUES):>20}':80}{rest}"
    return content[:at] + card.encode("latin-1") + content[at + len(card) :]


def with_bytes_changed(content, rng):
    changed = bytearray(content)
    used = np.flatnonzero(np.frombuffer(content, "u1") & ~np.uint8(32))
    for _ in range(rng.choice([1, 1, 4, 30])):
        changed[rng.choice(used)] = rng.choice([0, 127, 255, rng.randrange(256)])
    return bytes(changed)


def cut_short(content, rng):
    return content[: rng.choice([rng.randrange(len(content)), 2880 * rng.randrange(1, 5)])]


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.fits"), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def damaged(content, rng):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        content = with_a_card_changed(content, rng)
    if rng.random() < 0.2:
        compress = [zipped, bz2.compress, lzma.compress, lambda x: gzip.compress(x, mtime=0)]
        content = rng.choice(compress)(content)
    if rng.random() < 0.3:
        content = rng.choice([with_bytes_changed, with_bytes_changed, cut_short])(content, rng)
    return content


def search(folder, first, count):
    """Prints each fault, and then the numbers of results and of refusals."""
    os.chdir(folder)
    warnings.simplefilter("ignore")
    files, outcomes = originals(), [0, 0]
    for content, calls in files:
        Path(NAME).write_bytes(content)
        for call in calls[: 1 if len(content) > 10**5 else None]:
            try:
                call()
            except ValueError as error:
                assert "Choose by name" in str(error), error
    start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for seed in range(first, first + count):
        rng, clock = random.Random(seed), time.process_time()
        content, calls = files[seed % len(files)]
        Path(NAME).write_bytes(damaged(content, rng))
        try:
            rng.choice(calls)()
            outcomes[0] += 1
        except Exception as error:
            outcomes[1] += 1
            if not (isinstance(error, ValueError) and NAME in str(error)):
                ours = [x for x in traceback.extract_tb(error.__traceback__) if "jaxlens/" in x[0]]
                print(f"{seed}: {error!r:.150} in {ours[-1].name}, line {ours[-1].lineno}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        grown = (peak - start) * (1 if sys.platform == "darwin" else 1024)
        if (seconds := time.process_time() - clock) > 5 or grown > 5e8:
            print(f"{seed}: {seconds:.1f} s, {grown / 1e9:.1f} GB more")
            start = peak
    print(*outcomes)


def test_damage_gives_a_result_or_an_error_that_names_the_file(tmp_path):
    result = run_python(
        f"import sys; sys.path.insert(0, {str(FIXTURES.parents[1])!r})\n"
        f"from tests.io.test_fuzz import search; search({str(tmp_path)!r}, 0, 700)"
    )
    assert result.returncode == 0, result.stderr
    *faults, counts = result.stdout.splitlines()
    assert not faults
    assert min(map(int, counts.split())) > 100


if __name__ == "__main__":
    search(sys.argv[1], *map(int, sys.argv[2:]))
