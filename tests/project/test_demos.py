"""Each demo at a small size, in this process, so that the parallel runs cover them too."""

import re
import sys
from pathlib import Path

from support import output as pictures
from support import petsc_options
from support.output import new_figure, save

import numpy as np
import pytest

import paper_tables
from demo_output import assert_is_a_picture, read_xdmf, rows
from helpers import ROOT, output_of, run

MESHES = ROOT / "tests" / "meshes"
DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))


@pytest.mark.parametrize("name", DEMOS)
def test_help_and_an_unknown_flag(name, demo):
    assert "usage:" in demo(name, "--help")
    assert "--colour" in demo(name, "--colour", fails=True)


@pytest.mark.serial
def test_empty_axes_are_no_picture(tmp_path):
    figure, (ax,) = new_figure(1, 1, 4.0, 3.0)
    save(figure, tmp_path / "empty.png")
    with pytest.raises(AssertionError):
        assert_is_a_picture(tmp_path / "empty.png")
    ax.plot([0, 1])
    save(figure, tmp_path / "line.png")
    assert_is_a_picture(tmp_path / "line.png")


@pytest.mark.parametrize("scheme", ["grm", "minimax", "um"])
def test_square(scheme, demo, folder):
    output = demo("square", "--cells", 8, "--scheme", scheme, "--alpha", 0.3, "--output", folder)
    table = rows(output, "recurrence|krylov")
    assert len(table) == 2
    assert np.all(table[:, :2] <= table[:, 2:3])
    # UM is given its steps, and so is not held to rtol.
    assert np.all(table[:, :2] <= 1e-4 if scheme == "um" else table[:, 2] <= 1e-8)
    points, written = read_xdmf(folder / "square.xdmf")
    assert set(written) == {"smooth", "rough"}
    # Both loads are products f(x) f(y), and the discrete eigenvectors are products of sines.
    k = np.pi * np.arange(1, 8)
    mass, stiffness = (2 + np.cos(k / 8)) / 3, 128 * (1 - np.cos(k / 8))
    fine = (np.arange(8000) + 0.5) / 8000
    hats = np.maximum(1 - np.abs(8 * fine - np.arange(1, 8)[:, None]), 0) / 1000
    across, along = (np.sin(np.outer(x, k)) for x in points.T)
    gains = np.add.outer(stiffness / mass, stiffness / mass) ** -0.3
    for name, f in {"smooth": fine * (1 - fine), "rough": np.abs(fine - 0.5) < 0.25}.items():
        c = np.sin(np.outer(k, np.arange(1, 8) / 8)) @ (hats @ f) / (4 * mass)
        exact = np.einsum("pi,ij,pj->p", across * c, gains, along * c)
        np.testing.assert_allclose(written[name], [exact], atol=1e-3 * exact.max())
    assert_is_a_picture(folder / "square.png")


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("square", "--cells 0", "--cells"),
        ("square", "--alpha nan", "alpha"),
        ("square", "--cells 4 --rtol 1e-20", "rtol"),
        ("square", f"--output {Path(__file__).name}/x", "cannot write"),
        ("square", "-alpha 0.3", "-alpha"),
        ("square", "-shift_group 2", "write --shift-groups"),
        ("square", "--fracpow_pc_type lu", "--fracpow_pc_type"),
        ("square", "-fracpow_pc_type lu --cels 4", "--cels"),
        ("square", "--cells 4 -fracpow_pc_type absent", "fracpow_"),
        ("gmsh_mesh", "--reaction -1", "zero or a positive"),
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


def test_petsc_options_are_told_from_flags():
    words = "--cells 8 16 -ksp_monitor -mat_mumps_icntl_14 -50 -info --alpha -0.5 -log_view :a.txt"
    assert petsc_options.split(words.split()) == (
        ["--cells", "8", "16", "--alpha", "-0.5"],
        {"-ksp_monitor": None, "-mat_mumps_icntl_14": "-50", "-info": None, "-log_view": ":a.txt"},
    )


def test_petsc_options_reach_the_outer_solver(demo):
    tight, loose = (
        rows(demo("multiplier", "--cells", 8, *options), "8")
        for options in ([], ["-ksp_rtol", 0.01])
    )
    assert np.all(loose < tight / 2)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_petsc_options_on_a_real_command_line(ranks):
    options = ["-fracpow_ksp_type", "cg", "-fracpow_pc_type", "gamg", "-log_view"]
    output = output_of(
        "demos/square.py", *options, "--cells", 16, "--strategy", "krylov", ranks=ranks
    )
    assert "PCSetUp_GAMG" in output
    assert np.all(rows(output, "krylov")[0, :3] <= 1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["exponents", "gmsh_mesh", "paper", "random_fields", "square"])
def test_a_missing_matplotlib_is_named_before_any_solve(name, demo, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for solver in ("FractionalSolver", "MaternField"):
        monkeypatch.setattr(f"dolfinx_fracpow.{solver}", None)
    assert "pip install matplotlib" in demo(name, "--output", folder, fails=True)


@pytest.mark.three_ranks
def test_a_default_solve_on_a_gmsh_mesh_is_by_multishift(demo):
    assert re.search(r"strategy +multishift\n.*\nfactorizations +0", demo("gmsh_mesh"))


def test_without_output_a_demo_needs_no_extra(demo, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "2 insert" in demo("gmsh_mesh", "--mesh", MESHES / "text_41.msh")


@pytest.mark.slow
@pytest.mark.serial
def test_a_failure_under_mpirun_is_one_line():
    result = run("demos/gmsh_mesh.py", "--mesh", "absent.msh", ranks=2)
    assert result.returncode != 0
    assert result.stderr.count("cannot read absent.msh") == 1
    assert "Traceback" not in result.stderr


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


@pytest.mark.slow
def test_random_fields(demo, folder):
    flags = ["--mesh", MESHES / "text_41.msh", "--levels", 3, "--length-scale", 0.6]
    output = demo("random_fields", *flags, "--nu", 1, 2.5, "--samples", 60, "--output", folder)
    np.testing.assert_allclose(rows(output, "mesh|sphere")[:, 1], [1] * 4, atol=0.25)
    assert_is_a_picture(folder / "random_fields.png")


@pytest.mark.slow
def test_overview(demo, folder):
    demo("overview", "--cells", 8, "--output", folder)
    assert_is_a_picture(folder / "overview.png")


@pytest.mark.serial
def test_the_pictures_of_a_series_share_a_colour_scale(monkeypatch):
    figures = []
    monkeypatch.setattr(pictures, "save", lambda figure, path: figures.append(figure))
    corners = np.array([[[0, 0, 0], [1, 0, 0], [0, 1, 0]]], float)
    ranges = [(-1, 2), (0, 0.5), (0, 1), (0, 3)]
    panels = [pictures.Panel("", corners, np.linspace(*ends, 3)[None]) for ends in ranges]
    pictures.write_picture(None, panels, rows=2)
    images = [ax.collections[0] for ax in figures[0].axes[:4]]
    assert [image.get_clim() for image in images] == [(-2, 2), (-2, 2), (0, 3), (0, 3)]
    assert [image.cmap.name for image in images] == ["RdBu_r", "RdBu_r", "viridis", "viridis"]


def test_exponents(demo, folder):
    output = demo("exponents", "--cells", 32, "--alpha", 0.5, 1, "--output", folder)
    j = np.arange(1, 2000, 2)
    weights = 4 / np.pi * np.sin(j * np.pi / 2) / j
    eigenvalues = np.pi**2 * np.add.outer(j**2, j**2)
    series = [weights @ eigenvalues**-alpha @ weights for alpha in (0.5, 1)]
    np.testing.assert_allclose(rows(output, "0.5|1")[:, 0], series, rtol=2e-3)
    assert_is_a_picture(folder / "exponents.png")


@pytest.mark.serial
def test_the_labels_of_the_papers_figure_stand_apart(monkeypatch):
    figures = []
    monkeypatch.setattr(paper_tables, "save", lambda figure, path: figures.append(figure))
    paper_tables.figure(None, [21 * 2**k for k in range(6)], lambda *case: case[-1] ** -2.0)
    figures[0].draw_without_rendering()
    for ax in figures[0].axes:
        boxes = [x.get_window_extent() for x in ax.get_xticklabels(which="both") if x.get_text()]
        assert len(boxes) >= 3
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.slow
@pytest.mark.serial
def test_paper(demo, folder):
    output = demo("paper", "--only", 3, "figure", "--graded-rows", 1, "--output", folder)
    assert "6.85e-04 (6.85e-4)" in output
    assert_is_a_picture(folder / "paper.png")
