"""Copy the manual into a folder that Sphinx can build.

The pages are written to be read in the repository, so their links lead to its files. Here a link
to an example becomes one to its page in the gallery, and a link from a name to the module that
defines it becomes one to that name's page in the reference.
"""

import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS, EXAMPLES, PACKAGE = ROOT / "docs", ROOT / "demos" / "examples", ROOT / "dolfinx_fracpow"
LINK = re.compile(r"\[([^][]*)\]\((?!https:|#)([^)#]+)(#[^)]*)?\)")


class OrderOfTheManual:
    """The key by which sphinx-gallery sorts the examples as ``demos.md`` lists them."""

    def __init__(self, folder: str) -> None:
        self._page = (DOCS / "demos.md").read_text()

    def __call__(self, name: str) -> int:
        """Return the place of an example's file name."""
        return self._page.index(f"/examples/{name}")


def stage(source: Path) -> None:
    """Make the folder ``source``, with the pages, the pictures and the examples in it."""
    for folder in ("examples", "reference"):
        (source / folder).mkdir(parents=True)
    shutil.copytree(DOCS / "images", source / "images")
    shutil.copy(DOCS / "site" / "gallery.rst", source / "examples" / "GALLERY_HEADER.rst")
    for example in EXAMPLES.glob("*.py"):
        shutil.copy(example, source / "examples")

    for page in DOCS.glob("*.md"):
        (source / page.name).write_text(with_site_links(page, source))
    contents = (DOCS / "site" / "contents.md").read_text()
    (source / "index.md").write_text(f"{with_site_links(ROOT / 'README.md', source)}\n{contents}")
    with (source / "api.md").open("a") as overview:
        overview.write("\n```{toctree}\n:hidden:\n:glob:\n\nreference/*\n```\n")


def with_site_links(page: Path, source: Path) -> str:
    """Return the text of a page, and put the files that it links to in ``source``."""

    def site_link(link: re.Match[str]) -> str:
        text, target, anchor = link[1], (page.parent / link[2]).resolve(), link[3] or ""
        if target == ROOT / "README.md":
            address = "index.md"
        elif target.is_relative_to(DOCS):
            address = target.relative_to(DOCS).as_posix()
        elif target == EXAMPLES:
            address = "gallery/index.rst"
        elif target.parent == EXAMPLES:
            address = f"gallery/{target.stem}.rst"
        elif target.is_relative_to(PACKAGE) and re.fullmatch(r"`\w+`", text):
            address = write_reference(text.strip("`"), target, source)
        elif target.is_dir():
            return text
        else:
            copy = source / "files" / target.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, copy)
            return f"[{text}](path:{copy.relative_to(source).as_posix()})"
        return f"[{text}]({address}{anchor})"

    return LINK.sub(site_link, page.read_text())


def write_reference(name: str, module: Path, source: Path) -> str:
    """Write the page that shows the docstrings of a class, function or module; return its path."""
    dotted = ".".join(module.relative_to(ROOT).with_suffix("").parts)
    if name == module.stem:
        directive = f"automodule:: {dotted}\n   :members:"
    else:
        is_exported = f'"{name}"' in (PACKAGE / "__init__.py").read_text()
        kind = "function" if name.islower() else "class"
        directive = f"auto{kind}:: {PACKAGE.name if is_exported else dotted}.{name}"
    path = f"reference/{name}.rst"
    (source / path).write_text(f"{name}\n{'=' * len(name)}\n\n.. {directive}\n")
    return path


if __name__ == "__main__":
    stage(Path(sys.argv[1]))
