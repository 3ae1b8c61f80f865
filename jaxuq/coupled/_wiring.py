"""Which discipline feeds which: the loops, the cuts that open them, and the order of a pass."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Mapping

from ..errors import ModelError, UQError, suggest

_MAX_LISTED = 14


@dataclasses.dataclass(frozen=True)
class Wiring:
    """For each discipline, its name and those of the variables that it takes and gives."""

    names: tuple[str, ...]
    takes: tuple[tuple[str, ...], ...]
    gives: tuple[tuple[str, ...], ...]

    def __post_init__(self) -> None:
        for name in self.variables:
            givers = [
                discipline
                for discipline, x in zip(self.names, self.gives, strict=True)
                if name in x
            ]
            if givers[1:]:
                raise ModelError(f"Both {' and '.join(givers)} give {name!r}. Rename one of them.")

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for given in self.gives for name in given)

    @property
    def giver(self) -> dict[str, int]:
        return {name: k for k, given in enumerate(self.gives) for name in given}

    def upstream(self, cut: Collection[str] = ()) -> list[set[int]]:
        """For each discipline, all that feed it however indirectly, but not through `cut`."""
        giver = self.giver
        feeders = [{giver[n] for n in taken if n in giver and n not in cut} for taken in self.takes]
        for between in range(len(feeders)):
            for sources in feeders:
                if between in sources:
                    sources |= feeders[between]
        return feeders

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """Each loop, and each discipline outside the loops, after all that feed it."""
        above = [sources | {k} for k, sources in enumerate(self.upstream())]
        ranked = sorted(range(len(above)), key=lambda k: len(above[k]))
        return list(
            dict.fromkeys(tuple(j for j in sorted(above[k]) if k in above[j]) for k in ranked)
        )

    def couplings_of(self, group: Collection[int]) -> tuple[str, ...]:
        taken = {name for k in group for name in self.takes[k]}
        return tuple(name for k in group for name in self.gives[k] if name in taken)

    @property
    def couplings(self) -> tuple[str, ...]:
        """The variables that lie on a loop."""
        return tuple(name for group in self.groups for name in self.couplings_of(group))

    def opens(self, cut: Collection[str]) -> bool:
        return not any(k in sources for k, sources in enumerate(self.upstream(cut)))

    def check_variables(self, what: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.variables:
                raise UQError(
                    f"{what}: no discipline gives {name!r}. {suggest(name, self.variables)}"
                )

    def order(self, cut: Collection[str], what: str = "cut") -> list[int]:
        """The disciplines, each after those that feed it once `cut` is taken out."""
        self.check_variables(what, cut)
        above = self.upstream(cut)
        if stuck := [self.names[k] for k, sources in enumerate(above) if k in sources]:
            others = [name for name in self.couplings if name not in cut]
            more = [name for name in self.thinned([*cut, *others], {}) if name not in cut]
            raise UQError(
                f"{what} leaves a loop through {', '.join(stuck)}. Add a variable of each loop to "
                f"it, such as {' and '.join(map(repr, more))}."
            )
        return sorted(range(len(above)), key=lambda k: len(above[k]))

    def feeding(self, cut: Collection[str]) -> set[int]:
        """The disciplines that a pass needs in order to give the variables of `cut`."""
        above, giver = self.upstream(cut), self.giver
        return {k for name in cut for k in above[giver[name]] | {giver[name]}}

    def thinned(self, cut: Iterable[str], sizes: Mapping[str, int]) -> tuple[str, ...]:
        """`cut` without what it can spare: the largest variables go first, and then the last."""
        kept = list(cut)
        for name in sorted(kept, key=lambda name: sizes.get(name, 1))[::-1]:
            if self.opens(fewer := [other for other in kept if other != name]):
                kept = fewer
        return tuple(kept)

    def cuts(self) -> list[tuple[str, ...]]:
        """Every cut that can spare no variable, the shortest first."""
        couplings = self.couplings
        if len(couplings) > _MAX_LISTED:
            raise UQError(
                f"{len(couplings)} coupling variables have too many cuts to list; the limit is "
                f"{_MAX_LISTED}. Give them all a start, and the system picks a cut."
            )
        minimal: list[tuple[str, ...]] = []
        for count in range(len(couplings) + 1):
            for cut in itertools.combinations(couplings, count):
                if not any(set(shorter) <= set(cut) for shorter in minimal) and self.opens(cut):
                    minimal.append(cut)
        return minimal
