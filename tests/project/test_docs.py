"""The manual's programs run, its commands parse, and its links and names lead somewhere."""

import ast
import re
import runpy
import shlex
import sys
from types import SimpleNamespace

from support import cli, petsc_options

import numpy as np
import pytest
from scipy.linalg import expm

import dolfinx_fracpow
from demo_output import read_xdmf
from helpers import COMM, ROOT
from reference import Dense, gather, values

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
    """The blocks marked `python`, each on its own lines of the page, for the tracebacks."""
    text, code = page.read_text(), ""
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.M):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


def run_blocks(page):
    names = {}
    exec(compile(program(page), str(page), "exec"), names)
    return names


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.M)


def code_spans(page):
    return re.findall(r"`([^`]+)`", prose(page))


def anchors(page):
    """The anchors that GitHub, and the site, give to the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"<.*?>|[^\w -]", "", title).lower().replace(" ", "-") for title in headings}


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    """The ranks share one folder, for the files that the programs write."""
    monkeypatch.chdir(COMM.bcast(tmp_path))


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.stem)


@each(page for page in filter(program, PAGES) if page.stem not in {"README", "tutorial", "recipes"})
def test_the_python_blocks_run(page):
    assert run_blocks(page).keys() & set(dolfinx_fracpow.__all__)


@pytest.mark.slow
@each(sorted((ROOT / "tests" / "project" / "released_examples").glob("*.md")))
def test_the_examples_that_left_the_manual_still_run(page):
    assert "FractionalSolver" in run_blocks(page)


def test_the_recipes_agree_with_dense_algebra():
    made = SimpleNamespace(**run_blocks(ROOT / "docs" / "recipes.md"))
    dense = Dense(made.a, made.bcs)
    inner, modes, powers = dense.free, dense.modes, dense.eigenvalues**made.alpha
    power = (modes * powers @ modes.T @ dense.M)[np.ix_(inner, inner)]
    identity = np.eye(len(power))

    start = dense.power(0, made.u_0)[inner]
    flow = expm(made.t * np.block([[0 * identity, identity], [-power, 0 * identity]]))
    exact = (flow @ np.tile(start, 2))[: len(start)]
    np.testing.assert_allclose(values(made.displacement)[inner], exact, atol=1e-7)

    x, y = (gather(made.V, made.V.tabulate_dof_coordinates()[:, k])[inner] for k in (0, 1))
    flow = expm(-3j * made.tau * (power + np.diag(20 * (x - 0.5) ** 2)))
    exact = flow @ (2 * np.sin(np.pi * x) * np.sin(np.pi * y))
    np.testing.assert_allclose(gather(made.V, made.psi)[inner], exact, atol=1e-3)

    target = dense.power(0, made.target)[inner]
    state = np.linalg.solve(identity + made.gamma * power @ power, target)
    np.testing.assert_allclose(values(made.control)[inner], power @ state, atol=1e-5)


def test_the_tutorial_gives_the_errors_that_it_states():
    names = run_blocks(ROOT / "docs" / "tutorial.md")
    assert names["solver_error"] <= 1e-8
    assert names["mesh_error"] == pytest.approx(1.0e-2, abs=5e-4)
    assert names["finer"].relative == pytest.approx(3.5e-3, abs=5e-5)
    points, written = read_xdmf("tutorial.xdmf")
    V = names["u"].function_space
    x, y = (gather(V, V.tabulate_dof_coordinates()[:, axis]) for axis in (0, 1))
    in_file, in_memory = (np.argsort(np.rint(64 * (65 * p + q))) for p, q in (points.T, (x, y)))
    np.testing.assert_allclose(written["u"][0, in_file], values(names["u"]).real[in_memory])
    assert written["squared error"].sum() == pytest.approx(values(names["finer"].cells).real.sum())
    assert names["domain"].topology.index_map(2).size_global == 2 * 64**2


@pytest.mark.serial
def test_the_table_of_demos_knows_which_take_output(demo):
    table = re.findall(
        r"^\| `(\w+)\.py` \|.*\| (.*) \|$", (ROOT / "docs" / "demos.md").read_text(), re.M
    )
    assert len(table) >= 9
    for name, files in table:
        assert ("--output FOLDER" in demo(name, "--help")) == (files != "No such flag"), name


def test_the_readme_example_gives_the_known_centre_value():
    names = run_blocks(ROOT / "README.md")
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
@each(PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


@pytest.mark.serial
@each(PAGES)
def test_the_files_that_a_page_names_exist(page):
    folders = [ROOT, *(path.parent for path in (ROOT / "dolfinx_fracpow").rglob("__init__.py"))]
    paths = [span for span in code_spans(page) if re.fullmatch(r"(\w+/)+\w+\.(py|c|md)", span)]
    assert [path for path in paths if not any((top / path).exists() for top in folders)] == []


@pytest.mark.serial
def test_the_overview_has_every_public_name():
    words = set(re.findall(r"\w+", " ".join(code_spans(ROOT / "docs" / "api.md"))))
    assert set(dolfinx_fracpow.__all__) - words == set()


@pytest.mark.serial
def test_every_page_and_example_is_listed():
    pages = {page.stem for page in PAGES[1:]}
    contents = (ROOT / "docs" / "site" / "contents.md").read_text()
    assert set(re.findall(r"\]\(docs/(\w+)\.md", prose(PAGES[0]))) == pages
    assert set(re.findall(r"^\w+$", contents, re.M)) == pages
    listed = re.findall(r"/examples/(\w+)\.py", prose(ROOT / "docs" / "demos.md"))
    assert set(listed) == {path.stem for path in (ROOT / "demos" / "examples").glob("*.py")}


@pytest.mark.serial
def test_the_table_of_errors_quotes_real_messages():
    sources = [ast.parse(path.read_text()) for path in (ROOT / "dolfinx_fracpow").rglob("*.py")]
    nodes = [node for source in sources for node in ast.walk(source)]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [
        node for node in nodes if isinstance(node, ast.Constant) and node not in docstrings
    ]
    messages = "\n".join(str(node.value) for node in constants).lower()
    table = prose(ROOT / "docs" / "limits.md").split("| The message says")[1].split("\n\n")[0]
    cells = re.findall(r"^\| (.*?) \|", table.lower(), re.M)
    quotes = [quote.strip() for cell in cells for quote in cell.split("…")]
    assert len(quotes) > 10
    assert [quote for quote in quotes if quote not in messages] == []
