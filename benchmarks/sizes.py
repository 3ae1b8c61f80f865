"""The sizes that every contender shares."""

BOREHOLE_POINTS = 2**22
BEAM_OUTER, BEAM_INNER = 15_000, 500
G_POINTS = 2**17
G_WEIGHTS = (0, 1, 4.5, 9, 99, 99, 99, 99)
TARGET_ERROR = 1e-5
