"""Writes what tests/io/saved holds.

With --fields, the stored names and their fields. With a prefix such as tests/io/saved/v2, a saved
file for each topic of saved_kinds.py, packed with xz. Never rewrite those of a released version.
"""

import argparse
import enum
import json
import lzma
import runpy
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxuq as uq
from jaxuq.engine import SAMPLERS

FIELDS = Path(__file__).parent.parent / "tests" / "io" / "saved" / "fields.json"


def stored_fields():
    from jaxuq.io._registry import STORED

    def members(entry):
        kind = entry.load()
        if issubclass(kind, enum.Enum):
            return [f"{name}={own.value}" for name, own in kind.__members__.items()]
        return entry.fields()

    return {name: " ".join(sorted(members(own))) for name, own in sorted(STORED.items())}


def numbers_of(value):
    """What the object tells its user, by place. Later releases may add to it, and reword it."""
    if isinstance(value, uq.Data):
        told = [own.tolist() for own in value.ranges]
    elif isinstance(value, uq.Inputs):
        # The points of the first release, which had no other Sobol' sampler.
        sampler = "replicated_sobol" if "replicated_sobol" in SAMPLERS else "sobol"
        options = {"num_samples": 2, "intervals": "uniform", "sampler": sampler}
        told = uq.sobol_design(value, key=jax.random.key(0), **options).x
    elif isinstance(value, uq.Surrogate):
        told = [value.to_dict(), value.predict({n: x[:2] * 1.01 for n, x in value.runs[0].items()})]
    elif hasattr(value, "to_dict"):
        told = value.to_dict()
    elif hasattr(value, "sample"):
        told = value.sample(jax.random.key(0), *[2] * isinstance(value, uq.Network))
    elif hasattr(value, "own_inputs") and value.arguments.required:
        told = uq.evaluate(value, dict.fromkeys(value.arguments.required, (2.0, 3.0)))
    else:
        told = [x for x in jax.tree.leaves(value) if isinstance(x, int | float | np.ndarray)]
    leaves = jax.tree.leaves_with_path(told)
    return {jax.tree_util.keystr(path): x for path, x in leaves if not isinstance(x, str)}


def write_topics(prefix, wanted):
    for topic in runpy.run_path(str(Path(__file__).with_name("saved_kinds.py")))["TOPICS"]:
        if wanted and topic.__name__ not in wanted:
            continue
        objects = dict(topic())
        numbers = {name: numbers_of(value) for name, value in objects.items()}
        with tempfile.TemporaryDirectory() as folder:
            uq.save({"objects": objects, "numbers": numbers}, path := Path(folder, "topic.uq"))
            Path(f"{prefix}-{topic.__name__}.uq.xz").write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", nargs="?")
    parser.add_argument("topics", nargs="*", help="default: all")
    parser.add_argument("--fields", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.prefix or arguments.fields):
        parser.error("give a prefix, --fields or both")
    if arguments.fields:
        FIELDS.write_text(json.dumps(stored_fields(), indent=1) + "\n")
    if arguments.prefix:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore", uq.UQWarning)  # The samples are few, for a small file.
        write_topics(arguments.prefix, arguments.topics)
