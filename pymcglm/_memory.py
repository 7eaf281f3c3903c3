"""Refuse work that would not fit in memory, before any of it is allocated."""

from pathlib import Path

from pymcglm._errors import InputError

_ALWAYS_FITS = 50e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    import psutil

    available = float(psutil.virtual_memory().available)
    for name in _CONTAINER_LIMITS:
        try:
            available = min(available, float(Path(name).read_text()))
        except (OSError, ValueError):
            continue  # no such limit here
    return available


def check_memory(needed: float, what: str, advice: str = "Use smaller groups.") -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {advice}"
        )
