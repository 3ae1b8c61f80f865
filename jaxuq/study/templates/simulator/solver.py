"""A stand-in for your solver: steady heat flow through a wall. Usage: solver.py JOB."""

import sys
from pathlib import Path

INNER_FILM, OUTER_FILM = 0.13, 0.04  # m^2 K / W

pairs = (line.split("=") for line in Path(sys.argv[1]).read_text().splitlines())
job = {name.strip(): float(value) for name, value in pairs}
resistance = INNER_FILM + job["thickness"] / job["conductivity"] + OUTER_FILM
face = job["inside"] - (job["inside"] - job["outside"]) * INNER_FILM / resistance
print(f"margin = {face - job['dew_point']:.9f} K")
