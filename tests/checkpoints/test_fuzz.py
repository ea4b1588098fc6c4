"""Damaged checkpoints end in a result, or in a ValueError that names the file.

For a longer search, set JAXLENS_FUZZ_CASES to the number of cases of each kind.
"""

import io
import json
import os
import random
import time
import tracemalloc
import zipfile

import numpy as np
import pytest

from tests.checkpoints.runs import contents, spectrum
from tests.estimators.test_checkpoint import FIXTURES, run, run_delivered

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxlens.ConvergenceWarning",
    "ignore::jaxlens.PlausibilityWarning",
    "ignore:The spectra end",
)
CASES = int(os.environ.get("JAXLENS_FUZZ_CASES", 8))
JUNK = [None, True, -1, 0, 1, 2, 10**400, 1.5, np.nan, np.inf, "", "header", [], [[]], ["a"], {}]
READERS = {
    "checkpoint-v1.npz": lambda path: run(path, max_steps=3).potential,
    "checkpoint-maps-v3.npz": lambda path: run_delivered(path, max_steps=3).potential,
    "spectrum-checkpoint-v3.npz": spectrum,
}


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def claiming(shape, descr="<f8"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, method=zipfile.ZIP_STORED, claims=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        for name, attributes in (claims or {}).items():
            for attribute, value in attributes.items():
                setattr(archive.getinfo(name), attribute, value)
    return file.getvalue()


def scrambled(content, random, first=0, last=None):
    content = bytearray(content)
    for _ in range(random.choice([1, 1, 2, 8])):
        content[random.randrange(first, last or len(content))] = random.randrange(256)
    return bytes(content)


def changed_bytes(path, random):
    content = path.read_bytes()
    directory = content.index(b"PK\1\2")
    return scrambled(content, random, random.choice([0, directory, len(content) - 22]))


def truncated(path, random):
    content = path.read_bytes()
    cut = random.randrange(len(content))
    return content[:cut] + random.choice([b"", bytes(len(content) - cut), content[cut + 64 :]])


def changed_members(path, random):
    members = members_of(path)
    name, other = random.choices(list(members), k=2)
    terabytes = claiming((2**36, 157))
    content, claims = random.choice(
        [
            (members[other], {}),
            (b"", {}),
            (scrambled(members[name], random, 0, 128), {}),
            (b"\x93NUMPY\2\0\xff\xff\xff\xff", {}),
            (claiming((-1, -1)) + bytes(8), {}),
            (claiming((), "<U500000000"), {}),
            (terabytes, {}),
            (terabytes, {"file_size": len(terabytes) + 2**36 * 157 * 8}),
            (members[name], {"compress_type": random.choice([1, 8, 9, 12, 14, 93, 99])}),
            (members[name], {"flag_bits": random.choice([1, 32, 64])}),
        ]
    )
    return zipped(members | {name: content}, claims={name: claims})


def repacked(path, random):
    members = members_of(path)
    content = members.pop(name := random.choice(list(members)))
    members |= random.choice(
        [{}, {name: content}, {name: content, "notes": b""}, {"x.npy": content}]
    )
    return zipped(
        members, random.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_LZMA])
    )


def changed_header(path, random):
    def changed(value):
        if not (value and isinstance(value, dict | list)) or random.random() < 0.15:
            return random.choice(JUNK)
        key = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if random.random() < 0.2:
            del value[key]
        else:
            value[key] = changed(value[key])
        return value

    text = json.dumps(changed(contents(path)[0])) if random.random() < 0.95 else "[" * 10**5
    return zipped(members_of(path) | {"header.npy": npy(text)})


def changed_array(path, random):
    name, array = random.choice(list(contents(path)[1].items()))
    spoiled = array.astype(np.result_type(array, float))
    if array.size:
        spoiled.flat[random.randrange(array.size)] = random.choice([np.nan, np.inf])
    reshaped = [array.ravel(), array.T, array[None], np.atleast_1d(array)[1:], np.zeros(())]
    retyped = [array.real.astype(dtype) for dtype in (bool, complex, "U3", object, ">f4")]
    array = random.choice([spoiled, random.choice(reshaped), random.choice(retyped)])
    return zipped(members_of(path) | {f"{name}.npy": npy(array)})


KINDS = [changed_bytes, truncated, changed_members, repacked, changed_header, changed_array]


@pytest.fixture
def peak_memory():
    def start():
        tracemalloc.start()
        return lambda: tracemalloc.get_traced_memory()[1]

    yield start
    tracemalloc.stop()


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_gives_a_result_or_is_named(tmp_path, name, peak_memory):
    path, read, refused = tmp_path / "run.npz", READERS[name], 0
    path.write_bytes((FIXTURES / name).read_bytes())
    expected = read(path)  # which also compiles
    peak = peak_memory()
    for kind in KINDS:
        for seed in range(CASES):
            case = f"{name} {kind.__name__} {seed}"
            path.write_bytes(content := kind(FIXTURES / name, random.Random(case)))
            began = time.thread_time()
            try:
                result = read(path)
            except ValueError as error:
                assert str(path) in str(error) and path.read_bytes() == content, case
                refused += 1
            else:
                assert np.isfinite(result).all(), case
                if kind not in (changed_header, changed_array, changed_members):
                    np.testing.assert_array_equal(result, expected, case)
            assert time.thread_time() - began < 5 and peak() < 2**30, case
            assert list(tmp_path.iterdir()) == [path], case
    assert refused > len(KINDS) * CASES / 2


@pytest.mark.parametrize("member", ["header", "results"])
def test_a_member_that_inflates_is_not_read(tmp_path, member, peak_memory):
    path, members = tmp_path / "run.npz", members_of(FIXTURES / "spectrum-checkpoint-v3.npz")
    claim = claiming((), f"<U{157 * 2**17}") if member == "header" else claiming((2**16, 157))
    members[f"{member}.npy"] = claim + bytes(157 * 2**19)
    path.write_bytes(zipped(members, zipfile.ZIP_DEFLATED))
    spectrum(None)
    peak = peak_memory()
    with pytest.raises(ValueError, match=r"run\.npz is damaged"):
        spectrum(path)
    assert peak() < 2**25
