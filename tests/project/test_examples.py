"""Each example of the gallery runs when it is copied, alone, to an empty folder."""

import ast
import shutil

import pytest

from demo_output import assert_is_a_picture
from helpers import ROOT, output_of

pytestmark = pytest.mark.serial
EXAMPLES = sorted((ROOT / "demos" / "examples").glob("*.py"))
each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)


@each_example
def test_it_states_its_equation_checks_a_number_and_needs_no_other_demo(example):
    tree = ast.parse(example.read_text())
    nodes = list(ast.walk(tree))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    beside = {path.stem for path in [*(ROOT / "demos").iterdir(), *EXAMPLES]}
    assert {module.split(".")[0] for module in modules} & beside == set()
    assert [module for module in modules if module.startswith("dolfinx_fracpow.")] == []
    assert ".. math::" in ast.get_docstring(tree)
    assert any(isinstance(node, ast.Assert) for node in nodes)


# The build of the site runs every example on one rank.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranks"), [("fractional_laplacian", 1), *((path.stem, 2) for path in EXAMPLES)]
)
def test_a_copy_runs_and_draws(name, ranks, tmp_path):
    shutil.copy(ROOT / "demos" / "examples" / f"{name}.py", tmp_path)
    output_of("-m", "mpi4py", f"{name}.py", ranks=ranks, cwd=tmp_path)
    assert_is_a_picture(tmp_path / f"{name}.png")
