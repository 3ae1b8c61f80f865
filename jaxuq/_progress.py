"""The progress bar of long eager work."""

import sys
import time
from typing import Any, Self

_PATIENCE_SECONDS = 2.0


class Progress:
    """Shows a bar at once if `show`, never if not, and for None once a terminal has waited."""

    def __init__(
        self, label: str, total: int, show: bool | None, unit: str = "evaluations"
    ) -> None:
        self.label, self.total, self.unit = label, total, unit
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.enabled = interactive if show is None else show
        self.due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
        self.bar: Any = None

    def update(self, done: int) -> None:
        done = min(done, self.total)
        if self.bar is not None:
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
