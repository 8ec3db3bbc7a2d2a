"""Reads what a demo printed or drew."""

import re

import numpy as np
from matplotlib.image import imread


def rows(output, start):
    """The numbers that follow `start` on each line that begins with it."""
    tails = re.findall(rf"^(?:{start})\s(.*)", output, re.MULTILINE)
    return np.array([re.findall(r"-?\d[\d.e+-]*", tail) for tail in tails], float)


def assert_is_a_picture(path):
    assert len(np.unique(imread(path)[..., 0])) > 50
