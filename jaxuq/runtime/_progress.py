"""The progress bar of long eager work."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Any, Self

_PATIENCE_SECONDS = 2.0
_LOG_SECONDS = 30.0
_next_line = math.inf


@contextlib.contextmanager
def logging_progress() -> Iterator[None]:
    """Where no terminal shows a bar, as in a batch job, write a line now and then."""
    global _next_line
    _next_line = time.monotonic() + _LOG_SECONDS
    try:
        yield
    finally:
        _next_line = math.inf


class Progress:
    """Shows a bar at once if `show`, never if not, and for None once a terminal has waited."""

    def __init__(
        self, label: str, total: int, show: bool | None, unit: str = "evaluations"
    ) -> None:
        self.label, self.total, self.unit = label, total, unit
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.enabled = interactive if show is None else show
        self.due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
        self.is_logged = show is None and not interactive
        self.bar: Any = None

    def update(self, done: int) -> None:
        global _next_line
        done = min(done, self.total)
        if self.is_logged and time.monotonic() >= _next_line:
            _next_line = time.monotonic() + _LOG_SECONDS
            print(f"{self.label}: {done:,} of {self.total:,} {self.unit}", file=sys.stderr)
        elif self.bar is not None:
            self.bar.update(done - self.bar.n)
        elif self.enabled and time.monotonic() >= self.due:
            from tqdm import tqdm

            self.bar = tqdm(
                desc=self.label,
                total=self.total,
                initial=done,
                unit=f" {self.unit}",
                unit_scale=True,
                leave=False,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
