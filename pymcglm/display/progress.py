"""Progress bars that appear only on a terminal, and only once the work is slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SLOW_SECONDS = 2.0


@contextmanager
def _bar(progress: bool | None, **style: Any) -> Iterator[Callable[..., None]]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    wanted = on_terminal if progress is None else progress
    due = time.monotonic() + (0 if progress else SLOW_SECONDS)
    bar: Any = None
    done = 0

    def advance(steps: int, remark: str = "") -> None:
        nonlocal bar, done
        if bar is None and wanted and time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(initial=done, leave=False, **style)
        done += steps
        if bar is not None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(steps)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


@contextmanager
def iteration_bar(progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call after each iteration, with the distance left."""
    with _bar(progress, desc="Fitting", unit=" iterations") as advance:
        yield lambda distance: advance(1, f"{distance:.1e} standard errors to go")


@contextmanager
def counting_bar(total: int, progress: bool | None) -> Iterator[Callable[[int], None]]:
    with _bar(progress, desc="Simulating", unit=" draws", total=total) as advance:
        yield advance
