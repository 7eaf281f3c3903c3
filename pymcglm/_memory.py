"""Refuse work that would not fit in memory, before any of it is allocated."""

from collections.abc import Callable, Iterator
from pathlib import Path

from pymcglm._errors import InputError

_ALWAYS_FITS = 50e6
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: the limit, the usage, and the prefix of the counts in memory.stat.
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_VERSION_2 = "memory.max", "memory.current", ""


def available_bytes() -> float:
    import psutil

    room = [float(psutil.virtual_memory().available), *_room_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):  # as set by ulimit -v
        limit = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
        room += [max(limit - process.memory_info().vms, 0)] * (limit > 0)
    return min(room)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""  # no such limit here


def _room_in_cgroups() -> Iterator[float]:
    """A limit may be on our own cgroup, as in a cluster's job, or on any above it."""
    entries = [line.split(":", 2) for line in _read(_MEMBERSHIP).splitlines()]
    paths = {name: path for _, names, path in entries for name in names.split(",")}
    for controller, (limit_file, usage_file, prefix) in (("memory", _VERSION_1), ("", _VERSION_2)):
        own = Path(paths.get(controller, "").lstrip("/"))
        for folder in (_CGROUPS / controller / each for each in (own, *own.parents)):
            if (limit := _read(folder / limit_file)).isdigit():
                counts = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
                # The kernel gives up cached files before it runs out.
                cache = sum(int(counts.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
                used = max(int(_read(folder / usage_file) or 0) - cache, 0)
                yield float(max(int(limit) - used, 0))


def check_memory(
    needed: float, what: str, advice: str | Callable[[], str] = "Use smaller groups."
) -> None:
    """Advice that takes work to find is given as a function."""
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {advice() if callable(advice) else advice}"
        )
