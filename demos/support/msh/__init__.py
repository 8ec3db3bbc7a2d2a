"""Reads Gmsh files without the Gmsh library: `reader.py` makes a mesh of what `file.py` parses."""
