"""Reads an .npz file that may be damaged, without trusting the sizes that it claims."""

import math
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np


class DamagedError(Exception):
    pass


class Member(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def members(path: Path) -> dict[str, Member]:
    """It reads no array."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return dict(_member(archive, info) for info in archive.infolist())
        except Exception as error:  # zipfile and NumPy's parser raise a dozen kinds
            raise DamagedError from error


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> tuple[str, Member]:
    # zipfile sets no limit on the memory of the other methods, and NumPy writes none of them.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} has the compression method {info.compress_type}.")
    with archive.open(info) as file:
        if not info.filename.endswith(".npy") or np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{info.filename} is not a plain array.")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        member = Member(shape, dtype)
        if min(shape, default=0) < 0 or file.tell() + member.nbytes != info.file_size:
            raise ValueError(f"{info.filename} does not have the size of its shape, {shape}.")
    return info.filename.removesuffix(".npy"), member


def read(path: Path, name: str) -> np.ndarray:
    """One of the `members`, whose size the caller has accepted."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        except MemoryError:
            raise
        except Exception as error:
            raise DamagedError from error
