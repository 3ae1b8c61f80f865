"""MkDocs hooks that add the README, the examples and the API reference to the manual."""

import inspect
import re
import runpy
import textwrap
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
API = runpy.run_path(str(ROOT / "scripts" / "public_api.py"))
LANGUAGES = {".py": "python", ".toml": "toml", ".csv": "text", ".template": "text"}


def example_files():
    return sorted(path for path in (ROOT / "examples").rglob("*") if path.suffix in LANGUAGES)


def example_page(path):
    """A file, and the others of its study."""
    is_study = path.name == "study.toml"
    others = [own for own in example_files() if is_study and own.parent == path.parent]
    return "\n".join(
        f"{'#' if own == path else '##'} {own.relative_to(ROOT).as_posix()}\n\n"
        f"````{LANGUAGES[own.suffix]}\n{own.read_text('utf-8')}````\n"
        for own in dict.fromkeys([path, *others])
    )


def reference_page(title, entries):
    lines = [f"# {title}", ""]
    for name, value in entries.items():
        lines += [f"::: {name}", "    options:", f"      members: {API['members'](value)}", ""]
        if isinstance(value, type) and (bases := API["public_bases"](value)):
            links = ", ".join(f"[{base.__name__}][jaxuq.{base.__name__}]" for base in bases)
            lines += [f"`{value.__name__}` also has the members of {links}.", ""]
    return "\n".join(lines)


def core_page():
    """The core calls by task, each with the first line of its docstring and its example."""
    lines, public = ["# Core calls", ""], API["public_names"]()
    for task, names in API["CORE"].items():
        lines += [f"## {task}", ""]
        for name in names.split():
            docstring = inspect.getdoc(public[f"jaxuq.{name}"])
            summary = docstring.partition("\n\n")[0]
            example = re.search(r"(?ms)^Examples:\n(.*?)(?=^\S|\Z)", docstring)[1]
            lines += [f"### [`{name}`][jaxuq.{name}]", "", summary, ""]
            remark, prompt, code = textwrap.dedent(example).strip().partition(">>>")
            lines += [remark, f"```pycon\n{prompt}{code}\n```", ""]
    return "\n".join(lines)


def reference_path(title):
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"


def on_config(config):
    section = next(entry for entry in config.nav if "API reference" in entry)
    topics = map(reference_path, API["by_topic"]())
    section["API reference"] = ["reference/core.md", *topics, "reference.md"]


def on_files(files, config):
    examples = [path.relative_to(ROOT).as_posix() for path in example_files()]
    listed = [name for name in examples if name.count("/") == 1 or name.endswith("study.toml")]
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference/core.md": core_page(),
        "examples/index.md": "# Examples\n\n" + "\n".join(f"- [{n}](../{n})" for n in listed),
        **{f"{name}.md": example_page(ROOT / name) for name in examples},
    }
    for title, entries in API["by_topic"]().items():
        pages[reference_path(title)] = reference_page(title, entries)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links that lead out of docs/ in the repository lead to the pages above."""
    up = "../" * page.file.src_uri.count("/")
    markdown = re.sub(r"\]\((?:\.\./)?examples/?\)", f"]({up}examples/index.md)", markdown)
    return re.sub(r"\]\((?:\.\./)?(examples/[^)]+\.(?:py|toml|csv))\)", rf"]({up}\1.md)", markdown)
