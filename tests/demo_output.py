"""Reads what a demo printed, wrote or drew."""

import re
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from matplotlib.image import imread


def rows(output, start):
    """The numbers that follow `start` on each line that begins with it."""
    tails = re.findall(rf"^(?:{start})\s(.*)", output, re.MULTILINE)
    # Else np.all of any comparison would hold.
    assert tails, f"No line starts with {start!r} in:\n{output}"
    return np.array([re.findall(r"-?\d[\d.e+-]*", tail) for tail in tails], float)


def read_xdmf(path):
    """Return a file's points, and for each function's name its values there. Collective.

    The values have a row for each time at which the function was written; a vector has a third
    axis. Of complex values, this is the real part.
    """
    # Only now, so that DOLFINx has loaded its own HDF5 first.
    import h5py

    MPI.COMM_WORLD.barrier()
    path = Path(path)

    def data(node):
        file, dataset = node.find("DataItem").text.strip().rsplit(":", 1)
        with h5py.File(path.parent / file, "r", locking=False) as stored:
            return stored[dataset][()]

    tree, functions = ElementTree.parse(path), {}
    for node in tree.iter("Attribute"):
        if not (name := node.get("Name")).startswith("imag_"):
            values = data(node)
            values = values[:, 0] if values.shape[1] == 1 else values
            functions.setdefault(name.removeprefix("real_"), []).append(values)
    points = data(tree.find(".//Geometry"))
    return points, {name: np.array(values) for name, values in functions.items()}


def assert_is_a_picture(path):
    """Axes and their labels are grey, so colour shows that data were drawn."""
    assert np.count_nonzero(np.ptp(imread(path)[..., :3], axis=-1) > 0.2) > 300
