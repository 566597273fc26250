"""Builds the manual as a site: ``sphinx-build -W -c docs . build/site``, in the project's root.

The pages are plain Markdown and notebooks, with no directives of Sphinx's. The README is the front
page, and its tables under "Manual" give the order of all the others.
"""

import json
import re
import shutil
from html import escape
from pathlib import Path

import qutip_sqwp

ROOT = Path(__file__).parents[1]

project = html_title = "qutip-sqwp"
author = "The qutip-sqwp developers"
release = qutip_sqwp.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*"]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
# The tests run the notebooks. The site shows their saved output.
nb_execution_mode = "off"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False


def toctree(pages, caption=None):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def contents(readme):
    """A part of the sidebar for each table of the manual, named as its first column is."""
    manual = readme.split("\n## Manual\n")[1].split("\n## ")[0]
    parts = []
    for table in re.findall(r"(?:^\|.*\n)+", manual, re.MULTILINE):
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\)", table, re.MULTILINE)
        parts.append(toctree([f"{name} <{path}>" for name, path in rows], table.split("|")[1]))
    return "".join(parts)


def card(path):
    """A notebook's title and its last picture."""
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    title = escape("".join(cells[0]["source"]).splitlines()[0].lstrip("# "))
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    pictures = [data["image/png"] for data in outputs if "image/png" in data]
    if not pictures:
        raise ValueError(f"{path.name} has no picture for the gallery. Save it with its output.")
    picture = "".join(pictures[-1]).strip()
    return (
        f'<a href="{path.stem}.html" style="text-align: center">'
        f'<img src="data:image/png;base64,{picture}" alt="{title}" '
        f'style="height: 9em; width: 100%; object-fit: contain; background: white">{title}</a>'
    )


def gallery():
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    style = "display: grid; grid-template-columns: repeat(auto-fill, minmax(13em, 1fr)); gap: 1.5em"
    cards = f'<div style="{style}">{"".join(map(card, notebooks))}</div>\n'
    return cards + toctree([path.stem for path in notebooks])


def complete_page(app, name, source):
    if name == "README":
        source[0] += contents(source[0])
    source[0] = source[0].replace("<!-- gallery -->", gallery() if name.endswith("/README") else "")


def escape_physics(app, what, name, member, options, lines):
    """In a docstring, | and * belong to kets and conjugates, and are no markup."""
    is_example = False
    for k, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            pieces = re.split(r"(``.*?``|(?<!\w)\*\w[\w ]*\*(?!\w))", line)
            pieces[::2] = [re.sub(r"([|*])", r"\\\1", piece) for piece in pieces[::2]]
            lines[k] = "".join(pieces)


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", complete_page)
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_physics, priority=100)
    app.connect("build-finished", add_index)
