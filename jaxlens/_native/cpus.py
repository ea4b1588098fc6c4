"""How many CPUs this process may use."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_QUOTA_FILES = {"cgroup2": ["cpu.max"], "cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}


def usable_cpus(process: Path = Path("/proc/self")) -> int:
    """Those in the affinity mask, or fewer if its control group or one above it has a quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for kind, folder in _control_groups(process):
        text = " ".join(_read(folder / name) for name in _QUOTA_FILES[kind])
        if match := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", text):  # no quota is "max" or -1
            cpus = min(cpus, math.ceil(int(match[1]) / int(match[2])))
    return cpus


def _control_groups(process: Path) -> Iterator[tuple[str, Path]]:
    """The kind and folder of each group that holds the process, as far up as they are mounted."""
    own = {}
    for controllers, path in re.findall(r"^\d+:(.*?):(.*)", _read(process / "cgroup"), re.M):
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", _read(process / "mountinfo"), re.M
    )
    for top, mount_point, kind in (map(_unescaped, mount) for mount in mounts):
        # A container may see only the groups below some `top`.
        if kind in own and own[kind].is_relative_to(top):
            below = own[kind].relative_to(top)
            if ".." not in below.parts:
                yield from ((kind, Path(mount_point, path)) for path in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
