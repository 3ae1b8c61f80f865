"""What the manual shows is in the product. test_examples.py runs its whole programs."""

import ast
import functools
import inspect
import re
import tomllib

import pydantic
import pytest

import jaxuq as uq
from jaxuq.study._study_file import StudyFile
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RECORD = (ROOT / "tests" / "public_api.txt").read_text("utf-8").splitlines()
PUBLIC = {line.partition("(")[0] for line in RECORD}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@each_page
def test_the_names_of_a_page_are_public(page):
    named = re.findall(r"\buq\.((?:plot\.|io\.|problems\.)?\w+)", page.read_text("utf-8"))
    modules = {"plot", "io", "problems", "problems.fatigue"}
    assert [name for name in named if name not in modules and f"jaxuq.{name}" not in PUBLIC] == []


@each_page
def test_fragments_use_arguments_and_members_that_exist(page):
    """A fragment, marked `py`, needs the reader's own solver or cluster, and so cannot run."""
    members = {name.rpartition(".")[2] for name in PUBLIC}
    foreign = {"Gamma", "factor", "key", "random", "sample", "scale", "vmap"}
    for node in (node for code in blocks(page, "py") for node in ast.walk(ast.parse(code))):
        if isinstance(node, ast.Attribute) and not ast.unparse(node).startswith("uq."):
            assert node.attr in members | foreign
        if isinstance(node, ast.Call) and re.fullmatch(r"uq[.\w]+", name := ast.unparse(node.func)):
            function = functools.reduce(getattr, name.split(".")[1:], uq)
            keywords = {keyword.arg: None for keyword in node.keywords if keyword.arg}
            inspect.signature(function).bind_partial(*node.args, **keywords)


@each_page
def test_the_tables_of_a_page_are_valid_but_for_what_they_leave_out(page):
    for text in blocks(page, "toml"):
        try:
            StudyFile.model_validate(tomllib.loads(text))
        except pydantic.ValidationError as error:
            assert [own for own in error.errors() if own["type"] != "missing"] == []  # noqa: PT017


@each_page
def test_the_commands_of_a_page_exist(page):
    for command, rest in re.findall(
        r"^(?:srun )?jaxuq (\S+)(.*)", "".join(blocks(page, "sh")), re.M
    ):
        known = " ".join(line for line in RECORD if line.startswith(f"command {command} ")).split()
        assert known
        assert set(re.findall(r"--[\w-]+", rest.partition("#")[0])) <= set(known)


def test_no_example_is_left_out_of_the_tests():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    examples = [path for path in (ROOT / "examples").iterdir() if path.name != "__pycache__"]
    assert [path.name for path in examples if not re.search(rf'"{path.stem}(\.py)?"', tests)] == []
