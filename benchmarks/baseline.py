"""An earlier commit of jaxuq as a contender, to see in one run whether a change cost speed."""

import contextlib
import os
import subprocess
import sys
import tempfile


@contextlib.contextmanager
def checked_out(commit):
    """A folder that holds the package as it was at `commit`, or None without one."""
    if commit is None:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxuq"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def use_baseline():
    """In a contender's process, before jaxuq is imported."""
    if folder := os.environ.get("BASELINE"):
        sys.path.insert(0, folder)
