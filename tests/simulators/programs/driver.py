"""A Dakota driver, which reads its file by line and by column as such drivers do."""

import sys

with open(sys.argv[-2]) as file:
    lines = [line.split() for line in file]
pairs = [(words[1], words[3]) if words[0] == "{" else (words[1], words[0]) for words in lines]
assert pairs[0] in (("variables", "2"), ("DAKOTA_VARS", "2"))
x, y = float(pairs[1][1]), float(pairs[2][1])
requests = [int(value) for tag, value in pairs if tag.startswith("ASV_")]
with open(sys.argv[-1], "w") as results:
    if x < 0:
        print("FAIL", file=results)
    elif requests == [1, 1]:
        print(f"{x * x * y!r} f\n{x - y!r} g", file=results)
    else:
        print(f"[ {2 * x * y!r} {x * x!r} ]\n[1 -1]", file=results)
