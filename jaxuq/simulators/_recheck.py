"""Repeating one stored run, to catch a change of the model that its identity does not show."""

from collections.abc import Callable, Mapping
from typing import Literal

import jax
import numpy as np

from ..errors import AnalysisScopes, UQError, active_scopes, caution
from ..results import format_number
from ._form import layout_of, misfit
from ._store import Run

_TOLERANCE = 1e-8
"""Of an output's largest element. A parallel solver's sums may differ in their last digits."""
Verdict = Literal["agrees", "differs", "failed"] | None


def _difference(stored: Run, repeated: Run) -> str | None:
    if (reason := misfit(layout_of(stored.output), repeated.output)) is not None:
        return f"now {reason}"
    names = sorted(stored.output) if isinstance(stored.output, dict) else ["the output"]
    for name, old, new in zip(names, *map(jax.tree.leaves, (stored[1], repeated[1])), strict=True):
        gaps = np.abs(new - old).ravel()
        if gaps.max() > _TOLERANCE * np.abs(old).max():
            worst = gaps.argmax()
            before, now = (format_number(values.flat[worst], 10) for values in (old, new))
            return f"{name} was {before} and is now {now}"
    return None


class Recheck:
    """Once for each study, or each analysis outside one, that is served runs from before it."""

    def __init__(self, name: str, *, is_wanted: bool) -> None:
        self.name, self.is_wanted = name, is_wanted
        self.scopes: AnalysisScopes = ()
        self.verdict: Verdict = None
        self.message: str | None = None
        self.new_points: set[bytes] = set()

    def begin(self, *, is_changed: bool) -> None:
        scopes = active_scopes()
        is_another = bool(scopes) and not (self.scopes and self.scopes[0] is scopes[0])
        if is_changed or is_another:
            self.verdict, self.message, self.new_points = None, None, set()
        self.scopes = scopes or self.scopes[:1]

    def note_new(self, runs: Mapping[bytes, Run]) -> None:
        if self.is_wanted:
            self.new_points.update(runs)

    def serve(self, runs: Mapping[bytes, Run], repeat: Callable[[bytes], Run]) -> None:
        """Before `runs` are used. The quickest of them is the one to be repeated."""
        if not self.is_wanted:
            return
        earlier = [p for p, run in runs.items() if not run.error and p not in self.new_points]
        if earlier and self.verdict is None:
            point = min(earlier, key=lambda point: runs[point].seconds)
            self.verdict, self.message = self._judge(runs[point], lambda: repeat(point))
        if earlier and self.message is not None:
            caution(self.message, self.scopes)

    def _judge(self, stored: Run, repeat: Callable[[], Run]) -> tuple[Verdict, str | None]:
        try:
            repeated = repeat()
        except UQError as error:
            repeated = stored._replace(output=None, error=str(error).rstrip("."), stderr="")
        if repeated.error is not None:
            return "failed", (
                f"A stored run of {self.name} was repeated as a check, and failed. "
                f"{repeated._describe()}. The stored runs are used all the same. Mend the model, "
                "or set check_store to false."
            )
        if (difference := _difference(stored, repeated)) is None:
            return "agrees", None
        return "differs", (
            f"A stored run of {self.name} was repeated as a check, and differs. "
            f"{stored._replace(error=difference, stderr='')._describe()}. So the model is random, "
            "or has changed in a way that jaxuq cannot see, and the results mix old runs with any "
            "new ones. Name the file under depends_on, or change version, for new runs."
        )
