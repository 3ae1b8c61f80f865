import json
import re
import tomllib

import pytest
from typer.testing import CliRunner

import jaxuq as uq
from jaxuq.engine import _runner
from jaxuq.runtime import _progress
from jaxuq.simulators._runner import Runner
from jaxuq.study import check_study, init_study, run_study
from jaxuq.study._init import TEMPLATES
from jaxuq.study.cli import app
from jaxuq.study.inputs import _builder
from tests.browser import opened
from tests.helpers import ROOT

STUDY = """
[model]
expression = "a + b"
[inputs]
a = { dist = "normal", mean = 0, sd = 1 }
b = { dist = "uniform", low = 0, high = 1 }
"""


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def files_in(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file() and x.suffix != ".pyc"}


@pytest.fixture
def nothing_runs(monkeypatch):
    def forbidden(*arguments, **named):
        pytest.fail("A check must not fit, sample or simulate.")

    # A sweep is begun, but ends while its kernel is traced.
    begin = _runner._run_eagerly
    monkeypatch.setattr(_runner, "_run_eagerly", lambda *x: forbidden(begin(*x)))
    monkeypatch.setattr(Runner, "runs", forbidden)
    monkeypatch.setattr(_builder.InputBuilder, "_record", forbidden)


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize("template", TEMPLATES)
def test_a_template_passes_the_check_which_writes_nothing(tmp_path, template):
    assert "jaxuq run" in command("init", tmp_path / "new", "--template", template).stdout
    before = files_in(tmp_path)
    outcome = command("check", tmp_path / "new" / "study.toml")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    file = {"calibration": "spring.py", "credibility": "pin.py"}.get(template)
    imported = f"which ran its code: {file}" if file else "no Python file"
    assert imported in outcome.stdout
    assert files_in(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("template", TEMPLATES)
def test_a_template_runs_without_a_warning(tmp_path, template):
    results = run_study(init_study(tmp_path, template=template)[0])
    assert results.warnings == []
    assert "probability" in results.answer[0]
    opened(results.write(tmp_path))


def test_init_replaces_nothing(tmp_path):
    (tmp_path / "strengths.csv").write_text("mine")
    outcome = command("init", tmp_path)
    assert outcome.exit_code == 1
    assert "strengths.csv exists already" in outcome.stderr
    assert files_in(tmp_path) == {tmp_path / "strengths.csv": b"mine"}
    assert "Did you mean 'pbox'" in command("init", tmp_path, "--template", "p-box").stderr


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*/study.toml")), ids=lambda x: x.parent.name
)
def test_no_example_is_refused(path):
    assert set(check_study(path).tables) <= set(tomllib.loads(path.read_text("utf-8")))


def test_the_check_lists_what_would_run(tmp_path):
    content = json.loads(command("check", init_study(tmp_path)[0], "--json").stdout)
    assert (content["format"], content["format_version"]) == ("jaxuq.check", 1)
    assert content["tables"]["pbox"] == {"thresholds": [0], "level": 0.95}
    assert content["inputs"]["strength"] == "lognormal, to be fitted to 12 observations"
    assert (content["files"], content["imported"]) == (["strengths.csv"], [])


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize(
    ("template", "old", "new", "message"),
    [
        ("pbox", '= "strength"', '= "strenght"', "inputs.strength.data: .*Did you mean 'strength'"),
        ("pbox", 'intervals = "uniform"', "", "sobol.intervals: .*only bounds .* corrosion"),
        ("pbox", "level = 0.95", "num_outer = 1e12", "pbox: num_outer=.*limit"),
        ("pbox", "- corrosion", "- rust", "model.expression: 'rust' is not in"),
        ("pbox", 'fit = "lognormal"', 'fit_density = "cubic"', "inputs.strength: basis='cubic'"),
        ("calibration", "\nhardening =", "\nharden =", "hardening"),
        ("calibration", '["travel"]', '["trave"]', "calibrate.data: .*no column 'trave'"),
        ("calibration", "{ clearance", "{ clear", "pbox: thresholds: .*no output 'clear'"),
        ("simulator", '"python3"', '"no-such-solver"', "model.command: There is no program"),
        ("simulator", '["job.in.template"]', '["job.tpl"]', "templates: there is no"),
        ("simulator", "\noutside =", "\nambient =", "model.command: .*No input is named outside"),
        ("simulator", '"runs.sqlite"', '"solver.py"', "Cannot use .* as a store"),
        ("simulator", "num_outer = 128", "num_outer = 1e12", "pbox: num_outer=.*limit"),
    ],
)
def test_a_mistake_is_found_without_a_run(tmp_path, template, old, new, message):
    path = init_study(tmp_path, template=template)[0]
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    outcome = command("check", path)
    assert outcome.exit_code == 1
    assert re.fullmatch(f"error: .*{message}.*\n", outcome.stderr)


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[sobol]\nby = { mine = ["c"] }', "sobol: .*'c'"),
        ('[reliability]\nsystem = { series = ["x", "y"] }', "reliability: "),
        ("[pinch]", "pinch: "),
    ],
)
def test_an_analysis_makes_its_own_refusals(tmp_path, more, message):
    (tmp_path / "study.toml").write_text(STUDY + more)
    with pytest.raises(uq.UQError, match=message):
        check_study(tmp_path / "study.toml")


@pytest.mark.usefixtures("nothing_runs")
def test_a_server_is_not_contacted(tmp_path, monkeypatch):
    monkeypatch.setattr("urllib.request.urlopen", lambda *_, **__: pytest.fail("It connected."))
    text = STUDY.replace('expression = "a + b"', 'umbridge = "http://server.invalid"')
    (tmp_path / "study.toml").write_text(text)
    assert "Not checked: the server" in repr(check_study(tmp_path / "study.toml"))


@pytest.mark.usefixtures("nothing_runs")
def test_the_manuals_study_for_a_dakota_driver_passes(tmp_path):
    page = (ROOT / "docs" / "moving.md").read_text("utf-8")
    path, text = tmp_path / "study.toml", page.split("```toml")[1].split("```")[0]
    path.write_text(text)
    (tmp_path / "driver.sh").touch(0o755)
    assert check_study(path).files == ["driver.sh"]
    for slip in (('"flow"', '"flw"'), ("- concentration", "- conc"), ('["margin"]', '["margn"]')):
        path.write_text(text.replace(*slip))
        with pytest.raises(uq.UQError, match="no input or discipline gives"):
            check_study(path)


def test_a_simulator_among_disciplines_is_reported(tmp_path):
    text = """
        [model.disciplines]
        part = { command = ["awk", "BEGIN { print ARGV[1] }", "{{a}}"] }
        rest.expression = { margin = "3 - part" }
        [inputs]
        a = { dist = "normal", mean = 0, sd = 1 }
        [propagate]
        num_samples = 64
    """
    (tmp_path / "study.toml").write_text(text)
    assert run_study(tmp_path / "study.toml").to_dict()["simulator"]["num_runs"] >= 64


@pytest.mark.usefixtures("nothing_runs")
def test_an_input_with_no_role_in_a_validation_is_found(tmp_path):
    path = init_study(tmp_path, template="credibility")[0]
    varied = 'conductivity = { dist = "normal", mean = 50, sd = 1 }'
    path.write_text(path.read_text("utf-8").replace("conductivity = 50", varied), "utf-8")
    with pytest.raises(uq.UQError, match="validate: 'conductivity' varies"):
        check_study(path)


def test_a_run_without_a_terminal_logs_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(_progress, "_LOG_SECONDS", 0)
    (tmp_path / "study.toml").write_text(STUDY + "[propagate]\nnum_samples = 65536")
    outcome = command("run", tmp_path / "study.toml", "--out", tmp_path)
    assert "propagate: 65,536 of 65,536 evaluations" in outcome.stderr
