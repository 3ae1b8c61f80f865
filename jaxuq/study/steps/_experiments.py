"""What the steps that compare the study's model with tests share."""

from ...engine import make_problem
from .._job import Job
from ..files._test_data import TestData, TestsTable, read_tests
from ..models._simulator import is_simulator


def model_inputs(job: Job) -> list[str]:
    """The names of the inputs that the model takes."""
    arguments = job.model.arguments
    return [name for name in job.inputs if arguments.takes(name)]


def read_model_tests(key: str, table: TestsTable, job: Job) -> TestData:
    """The tests, whose `y` is a dict only if the model returns one."""
    tests = read_tests(key, table, job.files, model_inputs(job))
    if table.data is None or _returns_dict(job, tests, table):
        return tests
    return tests.without_output_name()


def _returns_dict(job: Job, tests: TestData, table: TestsTable) -> bool:
    """A costly model is not run to find out. It is taken to, unless `outputs` is one string."""
    if is_simulator(job.model) or job.model.is_costly:
        return not isinstance(table.outputs, str)
    return (
        len(tests.y) > 1
        or make_problem(job.model, job.inputs, intervals="bounds").layout.names is not None
    )
