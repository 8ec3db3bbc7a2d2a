"""Writes the strips, discs and bent boxes. It needs PyPI's gmsh, which the tests do not."""

from contextlib import contextmanager
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
FORMAT_22 = {"MshFileVersion": 2.2}


@contextmanager
def model(name, **options):
    """Save the model that the block builds, with the given options of Mesh."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    yield
    gmsh.write(str(HERE / f"{name}.msh"))
    gmsh.finalize()


def strips(name, groups=([1], [2], [3]), parts=0, joined=True, upright=False, **options):
    """Three strips of height 1 between x = 0, 1, 3 and 6. `groups` lists those of tags 1, 2, ..."""
    with model(name, MeshSizeMin=0.9, MeshSizeMax=0.9, **options):
        occ = gmsh.model.occ
        surfaces = [(2, occ.addRectangle(x, 0, 0, dx, 1)) for x, dx in [(0, 1), (1, 2), (3, 3)]]
        if joined:
            occ.removeAllDuplicates()
        if upright:
            occ.affineTransform(surfaces, [1, 0, 0, 0, 0, 0, -1, 0, 0, 1, 0, 0])
            occ.removeAllDuplicates()
        occ.synchronize()
        for tag, members in enumerate(groups, 1):
            gmsh.model.addPhysicalGroup(2, members, tag, {1: "Stahl ä 鋼"}.get(tag, ""))
        gmsh.model.addPhysicalGroup(1, [gmsh.model.getEntities(1)[0][1]], 1, "wall")
        gmsh.model.mesh.generate(2)
        if parts:
            gmsh.model.mesh.partition(parts)


def bent_box(name, dim, order, has_simplices):
    """The unit box under y → y + x^order, with cells that follow that map exactly."""
    with model(f"{name}_order_{order}", Binary=1):
        occ, mesh = gmsh.model.occ, gmsh.model.mesh
        occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], 1)
        for _, curve in gmsh.model.getEntities(1):
            x_min, _, _, x_max, _, _ = gmsh.model.getBoundingBox(1, curve)
            mesh.setTransfiniteCurve(curve, 4 if x_max - x_min > 0.5 and not has_simplices else 2)
        if not has_simplices:
            for _, surface in gmsh.model.getEntities(2):
                mesh.setTransfiniteSurface(surface)
                mesh.setRecombine(2, surface)
            if dim == 3:
                mesh.setTransfiniteVolume(1)
        mesh.generate(dim)
        mesh.setOrder(order)
        for node in mesh.getNodes()[0]:
            (x, y, z), parameters, *_ = mesh.getNode(node)
            mesh.setNode(node, [x, y + x**order, z], parameters)


def disc(name, **options):
    with model(name, MeshSizeMin=0.6, MeshSizeMax=0.6, **options):
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)


strips("strips_41")
strips("strips_40", MshFileVersion=4.0)
strips("strips_30", MshFileVersion=3.0)
strips("strips_xz", upright=True)
strips("strips_apart", joined=False)
strips("strips_parametric_40", SaveParametric=1, MshFileVersion=4.0)
strips("strips_partitioned_40", parts=3, MshFileVersion=4.0)
for suffix, version in [("41", {}), ("22", FORMAT_22)]:
    strips(f"strips_reversed_{suffix}", ([1], [-2], [3]), **version)
    strips(f"strips_overlap_{suffix}", ([1], [2, 3], [3]), **version)
    strips(f"strips_save_all_{suffix}", ([1], [2]), SaveAll=1, **version)
    ghosts = {"PartitionCreateGhostCells": 1, **version}
    for kind, binary in [("", 0), ("binary_", 1)]:
        strips(f"strips_parametric_{kind}{suffix}", SaveParametric=1, Binary=binary, **version)
        strips(f"strips_partitioned_{kind}{suffix}", parts=3, Binary=binary, **ghosts)
    strips(f"strips_split_{suffix}", parts=2, PartitionSplitMeshFiles=1, **ghosts)
    (HERE / f"strips_split_{suffix}_2.msh").unlink()
for order in (2, 3):
    disc(f"disc_order_{order}", ElementOrder=order)
    bent_box("triangles", 2, order, True)
    bent_box("quadrilaterals", 2, order, False)
    bent_box("tetrahedra", 3, order, True)
    bent_box("hexahedra", 3, order, False)
disc("disc_incomplete", ElementOrder=2, SecondOrderIncomplete=1, RecombineAll=1)
disc("disc_mixed", RecombineAll=1, RecombinationAlgorithm=0)
