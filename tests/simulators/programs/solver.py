"""A solver that reads job.in, and that crashes, hangs or says nothing for some values of a."""

import os
import subprocess
import sys
import time

with open("job.in") as file:
    values = {line.split("=")[0].strip(): float(line.split("=")[1]) for line in file if "=" in line}
a, b = values["a"], values["b"]
with open(os.environ["CALLS"], "a") as log:
    print(repr(a), repr(b), file=log)
time.sleep(float(os.environ.get("PAUSE", 0)))
if 0.9 < a <= 1:
    sys.exit("the mesh is inverted")
if a == 2:
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    with open(os.environ["CALLS"] + ".child", "w") as note:
        note.write(str(child.pid))
    child.wait()
if a == 3:
    os.abort()
if a == 4:
    sys.exit()
if a == 5 and not os.path.exists(os.environ["CALLS"] + ".once"):
    os.mkdir(os.environ["CALLS"] + ".once")
    sys.exit(1)
print("stress = 1.0 (first guess)")
print(f"stress = {a + 2 * b:.17E}".replace("E", "D"))
with open("curve.csv", "w") as curve:
    curve.write("t,y\n" + "".join(f"{t},{a * t + b!r}\n" for t in range(3)))
