"""A stand-in for a thermal solver: a pin fin that sheds heat by convection and radiation.

Usage: solver.py JOB. It needs only Python, reads "name = value" lines in SI units, and prints the
temperature of the base. Like a real solver, it gives up when its iteration does not settle.
"""

import math
import sys
from pathlib import Path

NUM_CELLS = 200
STEFAN_BOLTZMANN = 5.670374e-8


def solve(power, length, diameter, conductivity, convection, emissivity, ambient):
    """Newton's method on finite volumes, with `power` into the base and an insulated tip."""
    size = length / NUM_CELLS
    link, surface = conductivity * math.pi * diameter**2 / 4 / size, math.pi * diameter * size
    glow = emissivity * STEFAN_BOLTZMANN
    cells = [ambient] * NUM_CELLS
    for _ in range(30):
        # A sweep from the tip leaves the heat that enters a cell as slope * temperature + offset.
        slope, offset, sweep = 0.0, 0.0, []
        for old in reversed(cells):
            rate = surface * (convection + 4 * glow * old**3)
            loss = surface * (convection * (old - ambient) + glow * (old**4 - ambient**4))
            share = link / (link + slope)
            slope, offset = share * slope + rate, share * offset + loss - rate * old
            sweep.append((slope, offset))
        new = [(power - offset) / slope]
        for slope, offset in reversed(sweep[:-1]):
            new.append((link * new[-1] - offset) / (link + slope))
        change, cells = max(abs(a - b) for a, b in zip(new, cells, strict=True)), new
        if change < 1e-9:
            return cells[0] + power / (2 * link)
    sys.exit("error: the temperatures did not settle")


if __name__ == "__main__":
    lines = (line.partition("#")[0] for line in Path(sys.argv[1]).read_text().splitlines())
    pairs = (line.split("=") for line in lines if line.strip())
    job = {name.strip(): float(value) for name, value in pairs}
    limit = job.pop("limit")
    base = solve(**job)
    print(f"base temperature = {base:.6f} K")
    print(f"margin = {limit - base:.6f} K")
