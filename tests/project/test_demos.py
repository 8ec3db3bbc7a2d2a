"""Each demo at a small size, in this process, so that the parallel runs cover them too."""

import re
from pathlib import Path

from support.exact import integral
from support.gmsh import read_gmsh
from support.meshes import zero_on_boundary

import numpy as np
import pytest
import ufl
from dolfinx import fem

from demo_output import assert_is_a_picture, rows
from helpers import COMM, ROOT, form, run
from reference import Dense

MESHES = ROOT / "tests" / "meshes"
DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))


@pytest.mark.parametrize("name", DEMOS)
def test_help_and_an_unknown_flag(name, demo):
    assert "usage:" in demo(name, "--help")
    assert "--colour" in demo(name, "--colour", fails=True)


@pytest.mark.parametrize("scheme", ["grm", "minimax", "um"])
def test_square(scheme, demo, folder):
    output = demo("square", "--cells", 8, "--scheme", scheme, "--alpha", 0.3, "--output", folder)
    table = rows(output, "recurrence|krylov")
    assert len(table) == 2
    assert np.all(table[:, :2] <= table[:, 2:3])
    # UM is given its steps, and so is not held to rtol.
    assert np.all(table[:, :2] <= 1e-4 if scheme == "um" else table[:, 2] <= 1e-8)
    assert 'Name="' in (folder / "square.xdmf").read_text()
    assert_is_a_picture(folder / "square.png")


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("square", "--cells 0", "--cells"),
        ("square", "--alpha nan", "alpha"),
        ("square", "--cells 4 --rtol 1e-20", "rtol"),
        ("square", f"--output {Path(__file__).name}/x", "cannot write"),
        ("emi", "--cells 10", "multiple of 4"),
        ("gmsh_mesh", "--diffusion 1 2 3", r"groups \[1, 2\]"),
        ("gmsh_mesh", "--diffusion 1 -2", "positive"),
        ("random_fields", "--mesh absent.msh", "No such file"),
        ("time_evolution", "--tau 2", "--tau"),
    ],
)
def test_bad_flags(name, flags, cause, demo, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent)
    assert re.search(cause, demo(name, *flags.split(), fails=True))


@pytest.mark.serial
def test_a_failure_under_mpirun_is_one_line():
    result = run("demos/gmsh_mesh.py", "--mesh", "absent.msh", ranks=2)
    assert result.returncode != 0
    assert result.stderr.count("cannot read absent.msh") == 1
    assert "Traceback" not in result.stderr


def test_the_gmsh_demo_against_a_dense_reference(demo, folder):
    path = MESHES / "text_41.msh"
    table = rows(demo("gmsh_mesh", "--mesh", path, "--output", folder), "1 plate|2 insert")
    domain = read_gmsh(path).domain
    x, V = ufl.SpatialCoordinate(domain), fem.functionspace(domain, ("Lagrange", 1))
    insert = fem.Function(fem.functionspace(domain, ("DG", 0)))
    insert.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 1.35, x[1] - 0.5) < 0.27))
    dense = Dense(form(V, 1 + 49 * insert, 1 + ufl.dot(x, x)), [zero_on_boundary(V)])
    u = dense.as_function(dense.power(0.5, ufl.as_ufl(1.0)))
    means = [integral(domain, part * u) / integral(domain, part) for part in (1 - insert, insert)]
    np.testing.assert_allclose(table[:, 2], means, rtol=1e-6)
    assert_is_a_picture(folder / "gmsh_mesh.png")


def written(folder, data):
    if COMM.rank == 0:
        folder.mkdir(exist_ok=True)
        (folder / "my mesh.msh").write_bytes(data)
    return folder / "my mesh.msh"


def test_every_gmsh_format_gives_one_result(demo, folder):
    files = [path.read_bytes() for path in sorted(MESHES.glob("[tb]*_[24][21].msh"))]
    files += [text.replace(b"\n", b"\r\n") for text in files[2:]]
    files += [files[2].decode().encode(encoding) for encoding in ("utf-8-sig", "utf-16")]
    tables = [
        rows(demo("gmsh_mesh", "--mesh", written(folder, data)), "1 plate|2 insert")
        for data in files
    ]
    np.testing.assert_allclose(tables, np.broadcast_to(tables[0], (8, 2, 3)), rtol=1e-6)


@pytest.mark.parametrize("cells", ["quadrilaterals", "tetrahedra", "hexahedra"])
def test_other_gmsh_cells(cells):
    gmsh = read_gmsh(MESHES / f"{cells}.msh")
    y = ufl.SpatialCoordinate(gmsh.domain)[1]
    assert list(gmsh.names) == [7]
    assert integral(gmsh.domain, y**2) == pytest.approx(8 / 3)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("no_groups_22", bytes, "no physical group"),
        ("no_groups_41", bytes, "no physical group"),
        ("overlap_22", bytes, "two physical groups"),
        ("overlap_41", bytes, "two physical groups"),
        ("second_order", bytes, "first-order"),
        ("text_41", lambda data: b"", "no Gmsh mesh"),
        ("text_41", lambda data: data[:-300], "cut short"),
        ("binary_41", lambda data: data[:-300], "cut short"),
        ("text_22", lambda data: data.replace(b"\n2 2 0 0\n", b"\n2 two 0 0\n"), "damaged"),
        ("text_22", lambda data: data.replace(b"\n2 2 0 0\n", b"\n2 nan 0 0\n"), "damaged"),
    ],
)
def test_bad_meshes(name, change, cause, demo, folder):
    path = written(folder, change((MESHES / f"{name}.msh").read_bytes()))
    assert cause in demo("gmsh_mesh", "--mesh", path, fails=True)


def test_multiplier(demo):
    fractional, exact, mass = rows(demo("multiplier", "--cells", 16, 32), "16|32").T
    assert np.all(np.abs([fractional - [35, 38], exact - [35, 38]]) <= 3)
    assert np.all(mass > [80, 115])


def test_emi(demo):
    table = rows(demo("emi", "--cells", 16, 32, "--epsilon", 1e-6, 1e-2, 100), "16|32")
    fractional, exact, errors = table[:, :-1:2], table[:, 1::2], table[:, -1]
    assert np.all(np.abs(fractional - exact) <= 0.15 * exact)
    assert fractional.max() <= 42
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.2)


def test_random_fields(demo, folder):
    flags = ["--mesh", MESHES / "text_41.msh", "--levels", 3, "--length-scale", 0.6]
    output = demo("random_fields", *flags, "--nu", 1, 2.5, "--samples", 60, "--output", folder)
    np.testing.assert_allclose(rows(output, "mesh|sphere")[:, 1], [1] * 4, atol=0.25)
    assert_is_a_picture(folder / "random_fields.png")


@pytest.mark.serial
def test_paper(demo, folder):
    output = demo("paper", "--only", 3, "figure", "--graded-rows", 1, "--output", folder)
    assert "6.85e-04 (6.85e-4)" in output
    assert_is_a_picture(folder / "paper.png")
