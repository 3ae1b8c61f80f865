"""How long a user waits after an edit, each wait in a process that is set up for it.

The unit is the yardstick: the first call of a hand-written JAX script that draws 65,536 samples of
three inputs, and reduces a formula of them to its mean and sd.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict

NUM_SAMPLES, NUM_EDITS, MANY = 2**16, 3, 150
ANALYSES = "propagate", "pbox", "sobol"
LIMITS = {  # The most that is accepted, and the aim, for `propagate`.
    "number edited": (0.2, 0.05),
    "formula edited": (0.7, 0.3),
    "new process": (1.2, 0.5),
    f"new process, {MANY} inputs": (4, 2),
}


def formula(terms, number):
    """A three-input model. No two counts of `terms` compile to the same code."""
    import jax.numpy as jnp

    def model(a, b, c):
        y = number * a * jnp.sqrt(b) / c
        for k in range(terms.bit_length()):
            y = y + a / c if terms >> k & 1 else y - b / c
        return y

    return model


def wide_formula(terms):
    inner = formula(terms, 2.0)
    return lambda **x: inner(x["x0"], x["x1"], x["x2"]) + sum(x.values())


def inputs_of(names, analysis):
    """Of three families in turn. A p-box needs one epistemic parameter."""
    import jaxuq as uq

    families = (
        lambda k: uq.Normal(10.0 + k, 1.0),
        lambda k: uq.LogNormal(mean=5.0 + k, sd=0.5),
        lambda k: uq.Uniform(1.0, 2.0 + k),
    )
    inputs = {name: families[k % 3](k) for k, name in enumerate(names)}
    if analysis == "pbox":
        inputs[names[0]] = uq.Normal(uq.Normal(10.0, 0.5), 1.0)
    return uq.Inputs(inputs)


def seconds_of(analysis, model, inputs):
    """The analysis is looked up inside the clock, so its import counts."""
    import jax

    import jaxuq as uq

    key, size = jax.random.key(0), {"num_samples": NUM_SAMPLES} if analysis == "propagate" else {}
    began = time.perf_counter()
    jax.block_until_ready(getattr(uq, analysis)(model, inputs, key=key, **size))
    return time.perf_counter() - began


def yardstick(_analysis, terms):
    import jax
    import jax.numpy as jnp

    def study(key):
        keys, shape = jax.random.split(key, 3), (NUM_SAMPLES,)
        a = 10 + jax.random.normal(keys[0], shape)
        b = jnp.exp(1.8 + 0.08 * jax.random.normal(keys[1], shape))
        y = formula(terms, 2.0)(a, b, jax.random.uniform(keys[2], shape, minval=1, maxval=4))
        return y.mean(), y.std()

    key, began = jax.random.key(0), time.perf_counter()
    jax.block_until_ready(jax.jit(study)(key))
    return {"first call": [time.perf_counter() - began]}


def first_run(analysis, terms):
    return {
        "first run ever": [seconds_of(analysis, formula(terms, 2.0), inputs_of("abc", analysis))]
    }


def edits(analysis, terms):
    inputs, counts = inputs_of("abc", analysis), range(1, NUM_EDITS + 1)
    return {
        "new process": [seconds_of(analysis, formula(terms, 2.0), inputs)],
        "number edited": [seconds_of(analysis, formula(terms, 2.0 + k), inputs) for k in counts],
        "formula edited": [seconds_of(analysis, formula(terms + k, 2.0), inputs) for k in counts],
    }


def many_inputs(analysis, terms):
    inputs = inputs_of([f"x{k}" for k in range(MANY)], analysis)
    return {f"new process, {MANY} inputs": [seconds_of(analysis, wide_formula(terms), inputs)]}


def limit_edits(analysis, _terms):
    def margin(limit):
        return lambda a, b, c: limit - a * b / c

    inputs = inputs_of("abc", analysis)
    first, *later = (seconds_of(analysis, margin(80.0 + k), inputs) for k in range(1 + NUM_EDITS))
    return {"first run ever": [first], "number edited": later}


def limit_formula(analysis, terms):
    def margin(**x):
        return 80.0 + 10 * terms.bit_length() - formula(terms, 5.0)(**x)

    return {"new process": [seconds_of(analysis, margin, inputs_of("abc", analysis))]}


def _in_new_process(scenario, analysis, terms, environment):
    command = [sys.executable, "-m", __name__, scenario.__name__, analysis, str(terms)]
    return json.loads(subprocess.check_output(command, env=environment))


def _one_round(environment):
    """Starts with an empty cache. No process sees a formula that an earlier one compiled."""
    plan = [(yardstick, "yardstick")]
    for analysis in ANALYSES:
        plan += [(first_run, analysis), (edits, analysis), (many_inputs, analysis)]
    plan += [(limit_edits, "reliability"), (limit_formula, "reliability"), (yardstick, "yardstick")]
    with tempfile.TemporaryDirectory() as folder:
        for place, (scenario, analysis) in enumerate(plan, 1):
            own = {**environment, "JAXUQ_CACHE_DIR": f"{folder}/{analysis}"}
            for wait, seconds in _in_new_process(scenario, analysis, 8 * place, own).items():
                yield analysis, wait, seconds


def _limits(analysis, wait):
    if analysis == "reliability":
        return {"limit": 0.4, "aim": 0.15} if wait == "number edited" else {}
    if wait not in LIMITS:
        return {}
    limit, aim = LIMITS[wait]
    return {"limit": limit if analysis == "propagate" else 2 * limit, "aim": aim}


def time_waiting(rounds, baseline=None):
    """With the folder of a `baseline`, the same waits are timed there too, in turns."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "JAX_PLATFORMS": "cpu"}
    timings = {"seconds": defaultdict(list), "baseline_seconds": defaultdict(list)}
    for _ in range(rounds):
        for column, tree in (("seconds", ""), ("baseline_seconds", baseline)):
            if tree is not None:
                for analysis, wait, seconds in _one_round({**environment, "BASELINE": str(tree)}):
                    timings[column][analysis, wait] += seconds
    unit = statistics.median(timings["seconds"]["yardstick", "first call"])
    rows = {}
    for key in timings["seconds"]:
        row = {column: statistics.median(own[key]) for column, own in timings.items() if own}
        rows[": ".join(key)] = {**row, "yardsticks": row["seconds"] / unit, **_limits(*key)}
    return rows


if __name__ == "__main__":
    import jax

    from .baseline import use_baseline

    use_baseline()
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2], int(sys.argv[3]))))
