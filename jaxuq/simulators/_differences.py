"""Derivatives of a simulator by finite differences."""

from collections.abc import Callable, Mapping

import numpy as np

STEPS = {"central": 1e-3, "forward": 1e-5}


def _steps(values: np.ndarray, spread: np.ndarray | float, share: float) -> np.ndarray:
    """A `share` of the input's spread, or of its size where that is less or there is no spread."""
    size = np.abs(values)
    scale = np.where(spread > 0, np.clip(size, spread / 100, spread), np.where(size > 0, size, 1))
    return np.maximum(share * scale, 1e-11 * size)


def finite_differences(
    values: Callable[[Mapping[str, np.ndarray]], np.ndarray],
    columns: Mapping[str, np.ndarray],
    wanted: tuple[str, ...],
    spreads: Mapping[str, np.ndarray],
    scheme: str,
    share: float,
) -> np.ndarray:
    """Shaped (row, flat output, flat `wanted` inputs). All runs go out as one batch.

    Where the model fails on one side of a central difference, the other side is used alone.
    """
    count = len(next(iter(columns.values())))
    signs = (1, -1) if scheme == "central" else (1,)
    copies, moves = [dict(columns)], []
    for name in wanted:
        spread = spreads.get(name, np.zeros(()))
        spread = spread.ravel() if spread.shape == columns[name].shape[1:] else 0.0
        flat = columns[name].reshape(count, -1)
        steps = _steps(flat, spread, share)
        for element in range(flat.shape[1]):
            for sign in signs:
                moved = flat.astype(float)
                moved[:, element] += sign * steps[:, element]
                moves.append(moved[:, element] - flat[:, element])
                copies.append({**columns, name: moved.reshape(columns[name].shape)})
    outputs = values({name: np.concatenate([x[name] for x in copies]) for name in columns})
    centre, *others = np.split(outputs, len(copies))
    slopes = (np.stack(others) - centre) / np.stack(moves)[..., None]
    ahead, behind = slopes[:: len(signs)], slopes[len(signs) - 1 :: len(signs)]
    both = np.where(
        np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2)
    )
    return np.moveaxis(both, 0, -1)
