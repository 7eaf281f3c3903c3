"""A progress bar that appears only on a terminal, and only once the work is slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SLOW_SECONDS = 2.0


@contextmanager
def iteration_bar(progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call after each iteration, with the distance left."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    wanted = on_terminal if progress is None else progress
    due = time.monotonic() + (0 if progress else SLOW_SECONDS)
    bar: Any = None
    done = 0

    def report(distance: float) -> None:
        nonlocal bar, done
        done += 1
        if bar is None and wanted and time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(desc="Fitting", unit=" iterations", initial=done - 1, leave=False)
        if bar is not None:
            bar.set_postfix_str(f"{distance:.1e} standard errors to go", refresh=False)
            bar.update()

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
