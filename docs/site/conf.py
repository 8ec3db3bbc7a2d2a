"""Sphinx's settings. ``docs/build`` runs it on the copy of the manual that ``stage.py`` makes."""

import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import dolfinx_fracpow

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "docs" / "site"))

project = html_title = "dolfinx_fracpow"
release = dolfinx_fracpow.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples", "files"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "BaseException,object"}
autodoc_mock_imports = ["dolfinx_adjoint", "pyadjoint"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": str(ROOT / "build" / "site-source" / "examples"),
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "stage.OrderOfTheManual",
    "thumbnail_size": (660, 240),
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# An exponent, as in A^α, A^-α or λ^(s + α); or the index of one letter, as in u_t or λ_min.
SCRIPT = re.compile(r"\^\(([^()]*)\)|\^([-−]?\w+(?:\.\d+)?)|(?:(?<=\b[^\W\d_])|(?<=∂))_([^\W_]+)")


def is_code(node: nodes.Node | None) -> bool:
    """Return whether a node lies in code, in a signature or in the bold name of an argument."""
    kinds = (nodes.literal, nodes.strong, nodes.FixedTextElement, addnodes.desc_signature)
    return node is not None and (isinstance(node, kinds) or is_code(node.parent))


def typeset_scripts(app: Sphinx, document: nodes.document) -> None:
    """Raise the exponents and lower the indices that docstrings write for a terminal."""
    for docstring in document.findall(addnodes.desc_content):
        for text in list(docstring.findall(nodes.Text)):
            if is_code(text):
                continue
            parts, end = [], 0
            for script in SCRIPT.finditer(text):
                kind = nodes.subscript if script[3] else nodes.superscript
                content = script[script.lastindex].replace("-", "−")
                parts += [nodes.Text(text[end : script.start()]), kind(text=content)]
                end = script.end()
            text.parent.replace(text, [*parts, nodes.Text(text[end:])])


def setup(app: Sphinx) -> None:
    """Let Sphinx load this file as an extension."""
    app.connect("doctree-read", typeset_scripts)
