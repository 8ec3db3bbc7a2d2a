"""Fixtures that run a demo in this process, so that the parallel runs cover it too."""

import runpy
import sys

import pytest
from petsc4py import PETSc

from helpers import COMM, ROOT


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path / "a folder")


@pytest.fixture
def demo(monkeypatch, capsys):
    """Run a demo, and return rank 0's output; or its one line of error, if `fails`."""

    def run_demo(name, *flags, fails=False):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *map(str, flags)])
        status, database = 0, PETSc.Options()
        before = database.getAll()
        try:
            runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        except SystemExit as stop:
            status = stop.code
        finally:
            for name in database.getAll().keys() - before.keys():
                del database[name]
        (output, errors), *others = COMM.allgather(tuple(capsys.readouterr()))
        assert others == [("", "")] * (COMM.size - 1)
        assert (status, len(errors.splitlines())) == ((2, 1) if fails else (0, 0)), errors
        return errors if fails else output

    return run_demo
