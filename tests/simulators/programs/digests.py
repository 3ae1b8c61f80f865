"""Prints the digest of each public name, and of each object in the saved files of a folder."""

import contextlib
import json
import lzma
import sys
import tempfile
from pathlib import Path

import jax

import jaxuq as uq
from jaxuq.simulators._identity import digest

jax.config.update("jax_enable_x64", True)
digests = {
    f"{module.__name__}.{name}": digest(getattr(module, name))
    for module in (uq, uq.io, uq.problems, uq.problems.fatigue)
    for name in module.__all__
}
with tempfile.TemporaryDirectory() as folder:
    for path in sorted(Path(sys.argv[1]).glob("v1-*.xz")):
        unpacked = Path(folder, path.stem)
        unpacked.write_bytes(lzma.decompress(path.read_bytes()))
        try:
            objects = uq.load(unpacked)["objects"]
        except uq.UQError:  # The first release cannot open what only later ones write.
            continue
        for name, value in objects.items():
            with contextlib.suppress(TypeError):  # The first release fails at a random key.
                digests[f"{path.name}: {name}"] = digest(value)
print(json.dumps(digests))
