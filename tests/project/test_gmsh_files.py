"""Gmsh files as people save them, through the reader and through the demo."""

import io
import re
import sys
from xml.etree import ElementTree

from support import cli
from support.exact import integral
from support.meshes import zero_on_boundary
from support.msh.reader import read_gmsh
from support.output import write_xdmf

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.image import imread
from scipy.special import j0, j1, jn_zeros

from demo_output import assert_is_a_picture, read_xdmf, rows
from helpers import COMM, IS_COMPLEX, ROOT, form
from reference import Dense

pytestmark = pytest.mark.three_ranks
MESHES = ROOT / "tests" / "meshes"
STRIPS = [
    *("41", "40", "parametric_40", "partitioned_40", "xz"),
    *(
        f"{kind}_{version}"
        for kind in (
            "reversed",
            "parametric",
            "parametric_binary",
            "partitioned",
            "partitioned_binary",
        )
        for version in (22, 41)
    ),
]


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


def assert_has_the_strips(gmsh, tags):
    """They lie between x = 0, 1, 3 and 6, and are joined."""
    domain, cells = gmsh.domain, np.arange(len(gmsh.tags), dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    x = mesh.compute_midpoints(domain, 2, cells)[:, 0]
    np.testing.assert_array_equal(gmsh.tags, np.array(tags)[np.searchsorted([1, 3], x)])
    assert list(gmsh.names) == sorted(set(tags))
    assert [domain.topology.index_map(dim).size_global for dim in (0, 2)] == [35, 46]
    assert integral(domain, ufl.SpatialCoordinate(domain)[0]) == pytest.approx(18)


@pytest.mark.parametrize("name", STRIPS)
def test_each_cell_has_its_material(name, capsys):
    gmsh = read_gmsh(MESHES / f"strips_{name}.msh")
    assert_has_the_strips(gmsh, [1, 2, 3])
    assert gmsh.names[1] == "Stahl ä 鋼"
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("name", "tags", "note"),
    [
        ("strips_save_all_41", [1, 2, 0], ""),
        ("strips_save_all_22", [0, 0, 0], "Note: .* Mesh.SaveAll drops them .*\n"),
    ],
)
def test_cells_in_no_group(name, tags, note, capsys):
    assert_has_the_strips(read_gmsh(MESHES / f"{name}.msh"), tags)
    assert re.fullmatch(note, COMM.bcast(capsys.readouterr().out))


@pytest.mark.parametrize("version", [22, 41])
def test_groups_may_overlap_where_they_are_no_materials(version):
    gmsh = read_gmsh(MESHES / f"strips_overlap_{version}.msh", needs_groups=False)
    assert gmsh.domain.topology.index_map(2).size_global == 46


def test_parts_that_are_not_joined_get_a_note(demo):
    assert "6 pairs of nodes" in demo("gmsh_mesh", "--mesh", MESHES / "strips_apart.msh")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("no_groups_22", [1]),
        ("no_groups_41", [1]),
        ("text_41", [1, 50]),
        ("strips_41", [1, 50**0.5, 50]),
    ],
)
def test_any_number_of_materials_needs_no_flag(name, values, demo):
    output = demo("gmsh_mesh", "--mesh", MESHES / f"{name}.msh")
    np.testing.assert_allclose(rows(output, r"\d")[:, 0], values, rtol=1e-5)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals", "tetrahedra", "hexahedra"])
def test_curved_cells(cells, order):
    """The unit box under y → y + x^order keeps its volume, unless two nodes change places."""
    gmsh = read_gmsh(MESHES / f"{cells}_order_{order}.msh")
    x = ufl.SpatialCoordinate(gmsh.domain)
    moment = fem.form(x[1] ** 2 * ufl.dx(degree=2 * order))
    assert gmsh.degree == order
    exact = 1 / 3 + 1 / (order + 1) + 1 / (2 * order + 1)
    assert COMM.allreduce(fem.assemble_scalar(moment)) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rtol"), [(2, 2e-2), (3, 5e-3)])
def test_a_curved_disc_against_its_bessel_series(order, rtol, demo, folder):
    path = MESHES / f"disc_order_{order}.msh"
    output = demo("gmsh_mesh", "--mesh", path, "--reaction", 0, "--output", folder)
    _, area, mean = rows(output, "0")[0]
    # With straight sides it would be 5 % less.
    assert area == pytest.approx(np.pi, rel=3e-4)
    assert mean == pytest.approx(np.sum(4 / jn_zeros(0, 200) ** 3), rel=rtol)
    assert_is_a_picture(folder / "gmsh_mesh.png")
    if order == 2:
        points, written = read_xdmf(folder / "gmsh_mesh.xdmf")
        zeros = jn_zeros(0, 2000)
        exact = j0(np.outer(np.hypot(*points.T[:2]), zeros)) @ (2 / zeros**2 / j1(zeros))
        np.testing.assert_allclose(written["u"], [exact], atol=0.05 * exact.max())
    else:
        COMM.barrier()
        (piece,) = ElementTree.parse(folder / "gmsh_mesh.pvd").iter("DataSet")
        assert (folder / piece.get("file")).is_file()


@pytest.mark.slow
@pytest.mark.serial
def test_random_fields_on_curved_cells(demo, folder):
    flags = ["--mesh", MESHES / "second_order.msh", "--levels", 2, "--length-scale", 0.8]
    output = demo("random_fields", *flags, "--nu", 2, "--samples", 100, "--output", folder)
    assert rows(output, "mesh")[0, 1] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("cells", ["quadrilaterals", "tetrahedra", "hexahedra"])
@pytest.mark.parametrize("order", [2, 3])
def test_curved_cells_are_written_for_paraview(cells, order, tmp_path):
    domain, folder = read_gmsh(MESHES / f"{cells}_order_{order}.msh").domain, COMM.bcast(tmp_path)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", order)))
    u.interpolate(lambda x: x[1])
    write_xdmf(folder / "u.xdmf", {"u": u})
    COMM.barrier()
    if order == 2:
        points, written = read_xdmf(folder / "u.xdmf")
        np.testing.assert_allclose(written["u"], [points[:, 1]], atol=1e-12)
    else:
        piece = ElementTree.parse(next(folder.glob(f"u_p{COMM.rank}_*.vtu")))
        points, values = (
            np.array((piece.find(f".//{path}").text or "").split(), float)
            for path in (
                "Points/DataArray",
                "PointData/DataArray[@Name='u_real']"
                if IS_COMPLEX
                else "PointData/DataArray[@Name='u']",
            )
        )
        np.testing.assert_allclose(values, points[1::3], atol=1e-10)


@pytest.mark.slow
def test_the_picture_faces_the_mesh(demo, folder):
    pictures = []
    for name in ("strips_41", "strips_xz"):
        demo("gmsh_mesh", "--mesh", MESHES / f"{name}.msh", "--output", folder / name)
        pictures.append(imread(folder / name / "gmsh_mesh.png"))
    assert np.mean(np.abs(pictures[0] - pictures[1]) > 0.05) < 1e-3


def test_an_ascii_terminal(demo, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        demo("gmsh_mesh", "--help")
        demo("gmsh_mesh", "--mesh", MESHES / "strips_41.msh")
    output = COMM.bcast(terminal.buffer.getvalue().decode())
    assert "^alpha u = 1" in output
    table = output.splitlines()[-4:]
    assert table[1].startswith(r"1 Stahl \xe4 \u92fc ")
    assert len(set(map(len, table))) == 1


def replaced(old, new):
    return lambda data: data.replace(old, new, 1)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("overlap_22", bytes, "two physical groups, 1 and 3"),
        ("overlap_41", bytes, "two physical groups, 1 and 3"),
        ("strips_overlap_22", bytes, "two physical groups, 2 and 3"),
        ("strips_overlap_41", bytes, "two physical groups, 2 and 3"),
        ("strips_split_22_1", bytes, "only one partition"),
        ("strips_split_41_1", bytes, "only one partition"),
        ("strips_30", bytes, "in format 3.0; save it from Gmsh in format 4.1"),
        ("binary_41", replaced(b"4.1 1", b"4 1"), "binary format 4.0"),
        ("disc_incomplete", bytes, "SecondOrderIncomplete"),
        ("disc_mixed", bytes, "use one kind"),
        ("text_41", lambda data: b"", "no Gmsh mesh"),
        ("text_41", lambda data: data[: data.index(b"$Elements")], "no surface or volume cells"),
        ("text_41", lambda data: data[:-300], "cut short"),
        ("binary_41", lambda data: data[:-300], "cut short"),
        ("text_22", replaced(b"\n2 2 0 0\n", b"\n2 two 0 0\n"), "damaged"),
        ("text_22", replaced(b"\n2 2 0 0\n", b"\n2 nan 0 0\n"), "not finite"),
        ("text_22", replaced(b"\n2 2 0 0\n", b"\n999 2 0 0\n"), "missing node 2"),
        ("text_22", replaced(b"\n2 2 0 0\n", b"\n"), "fewer numbers"),
    ],
)
def test_bad_meshes(name, change, cause, demo, folder):
    path = written(folder, change((MESHES / f"{name}.msh").read_bytes()))
    assert cause in demo("gmsh_mesh", "--mesh", path, fails=True)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("name", ["41", "40", "reversed_22", "partitioned_41", "parametric_22"])
def test_a_lost_line_is_refused(name, folder):
    lines = (MESHES / f"strips_{name}.msh").read_bytes().splitlines(keepends=True)
    for lost in range(lines.index(b"$EndPhysicalNames\n") + 1, lines.index(b"$EndElements\n")):
        with pytest.raises(cli.InputError):
            read_gmsh(written(folder, b"".join(lines[:lost] + lines[lost + 1 :])))
