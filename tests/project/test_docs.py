"""The manual's programs run, its commands parse, and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

from support import cli, petsc_options

import pytest

import dolfinx_fracpow
from helpers import COMM, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)
COMMANDS = set(re.findall(r"python ((?:demos|benchmarks)/[^`\n]*)", MANUAL))
# These stood in the manual of a release, and so must go on working.
RELEASED_COMMANDS = {
    "benchmarks/compare.py",
    "benchmarks/scale.py --only memory sheared multigrid",
    "benchmarks/scale.py --only loads exponents",
    "benchmarks/scale.py --only ranks",
}


def program(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.M))


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    """The ranks share one folder, for the files that the programs write."""
    monkeypatch.chdir(COMM.bcast(tmp_path))


@pytest.mark.parametrize("page", list(filter(program, PAGES)), ids=lambda page: page.name)
def test_the_python_blocks_run(page):
    names = {}
    exec(compile(program(page), page.name, "exec"), names)
    assert names.keys() & set(dolfinx_fracpow.__all__)


def test_the_tutorial_gives_the_errors_that_it_states():
    names = {}
    exec(program(ROOT / "docs" / "tutorial.md"), names)
    assert names["solver_error"] <= 1e-8
    assert names["mesh_error"] == pytest.approx(1.0e-2, abs=5e-4)
    assert names["finer"].relative == pytest.approx(3.5e-3, abs=5e-5)
    COMM.barrier()
    assert 'Name="' in Path("tutorial.xdmf").read_text()


@pytest.mark.serial
def test_the_table_of_demos_knows_which_take_output(demo):
    table = re.findall(
        r"^\| `(\w+)\.py` \|.*\| (.*) \|$", (ROOT / "docs" / "demos.md").read_text(), re.M
    )
    assert len(table) >= 9
    for name, files in table:
        assert ("--output FOLDER" in demo(name, "--help")) == (files != "No such flag"), name


def test_the_readme_example_gives_the_known_centre_value():
    names = {}
    exec(program(PAGES[0]), names)
    assert names["u"].x.petsc_vec.max()[1] == pytest.approx(0.2903465640, rel=1e-3)


@pytest.mark.serial
@pytest.mark.parametrize("command", sorted(COMMANDS | RELEASED_COMMANDS))
def test_the_commands_have_valid_flags(command, monkeypatch):
    class Parsed(BaseException):
        pass

    def parse_and_stop(parser):
        parser.parse_args(petsc_options.split(sys.argv[1:])[0])
        raise Parsed

    monkeypatch.setattr(cli.Parser, "parse", parse_and_stop)
    monkeypatch.setattr(sys, "argv", shlex.split(command))
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    with pytest.raises(Parsed):
        runpy.run_path(str(ROOT / sys.argv[0]), run_name="__main__")


@pytest.mark.serial
def test_links_and_public_names():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert [name for name in dolfinx_fracpow.__all__ if name not in MANUAL] == []
