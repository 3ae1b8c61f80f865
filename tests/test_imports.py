import importlib
import pkgutil
import subprocess
import sys

import pytest

import jaxuq as uq

PACKAGES = [
    "jaxuq",
    *(own.name for own in pkgutil.iter_modules(uq.__path__, "jaxuq.") if own.ispkg),
]


def run(program):
    subprocess.run([sys.executable, "-c", program], check=True)


def test_importing_loads_no_subpackage_and_using_it_changes_no_setting():
    run("""
import sys, jax
before = dict(jax.config.values)
import jaxuq as uq
loaded = {name for name in sys.modules if name.startswith("jaxuq.")}
assert loaded == {"jaxuq._lazy", "jaxuq._version"}
assert "equinox" not in sys.modules
# The first use is inside a trace.
mean = lambda key: uq.propagate(lambda x: x, {"x": uq.Normal(0, 1)}, key=key).mean
jax.make_jaxpr(mean)(jax.random.key(0))
assert "jaxuq.calibration" not in sys.modules
from jaxuq import *
assert jax.config.values == before
""")


@pytest.mark.parametrize("name", PACKAGES)
def test_every_listed_name_is_there(name):
    package = importlib.import_module(name)
    assert set(package.__all__) <= set(dir(package))
    assert all(hasattr(package, own) for own in package.__all__)


def test_a_subpackage_is_an_attribute_and_a_typo_is_not():
    assert uq.distributions.Normal is uq.Normal
    assert not hasattr(uq, "no such name")
    with pytest.raises(AttributeError, match="no attribute 'propogate'"):
        _ = uq.propogate


@pytest.mark.slow
def test_any_subpackage_may_be_the_first():
    run(f"""
import sys
for package in {PACKAGES[1:]}:
    for name in [own for own in sys.modules if own.partition(".")[0] == "jaxuq"]:
        del sys.modules[name]
    exec(f"from {{package}} import *", {{}})
""")
