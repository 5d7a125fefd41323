"""The manual's site: ``sphinx-build -W docs site``. Neither it nor its pages need a network."""

import dataclasses
import functools
import re
import shutil
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.addnodes import pending_xref

import fastbms

project, release = "fastbms", fastbms.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinx.ext.viewcode"]
templates_path, exclude_patterns = ["_templates"], ["_templates"]
# Some file systems do not tell these from the functions of the same names.
autosummary_filename_map = {
    f"fastbms.{name}": f"fastbms.{name}-class"
    for name in (
        "Evidence",
        "correlation.Change",
        "planning.Power",
        "planning.Recovery",
        "simulate.Study",
    )
}
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
add_module_names = True
toc_object_entries_show_parents = "hide"
html_theme = "pydata_sphinx_theme"
html_title = f"fastbms {release}"
html_math_renderer = "mathml"
html_show_sourcelink = html_show_copyright = False
html_theme_options = {"navigation_with_keys": False, "collapse_navigation": True}
html_sidebars = {"index": [], "guide": [], "changelog": [], "contributing": [], "reference": []}


def _clear_reference(app):
    """Pages of names that are gone would fail the build."""
    shutil.rmtree(Path(app.srcdir, "api"), ignore_errors=True)


def _hide_constructor(app, what, name, member, options, signature, returns):
    """Users never build a result, whose arguments are partly private."""
    is_result = what == "class" and dataclasses.is_dataclass(member)
    if is_result and re.search(r"\b_[a-z]", signature or ""):
        return "", None
    return None


def _link_names(app, document):
    """Code such as ``fb.group.rfx`` links to its page, and the Markdown stays plain."""
    for literal in list(document.findall(nodes.literal)):
        name = re.fullmatch(r"fb\.([\w.]+)(\(.*\))?", literal.astext())
        if name and not isinstance(literal.parent, nodes.reference | nodes.title | pending_xref):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"fastbms.{name[1]}")
            literal.replace_self(link)
            link += literal


@functools.cache
def _manual_pages():
    """For each public name, the pages that its group in the reference links to."""
    pages = {}
    for group in Path(__file__).with_name("reference.md").read_text("utf-8").split("\n## ")[1:]:
        linked = dict.fromkeys(re.findall(r"\]\((\w+)\.md", group))
        pages |= {f"fastbms.{name}": linked for name in re.findall(r"^   ([\w.]+)$", group, re.M)}
    return pages


def _add_links(app, what, name, member, options, lines):
    """To the class that a function returns, and to the manual."""
    for at, line in enumerate(lines[:-2]):
        if line == "Returns" and re.fullmatch(r"[A-Z]\w+", lines[at + 2]):
            lines[at + 2] = f"`.{lines[at + 2]}`"
    if pages := _manual_pages().get(name):
        links = ", ".join(f":doc:`/{page}`" for page in pages)
        after_summary = lines.index("") if "" in lines else len(lines)
        lines[after_summary:after_summary] = ["", f"In the manual: {links}."]


def _skip_aliases(app, what, name, member, skip, options):
    """A named tuple's fields are described by its own docstring."""
    return (member.__doc__ or "").startswith("Alias for field") or None


def _as_mathml(translator, node):
    """Browsers draw MathML themselves, whereas MathJax would be fetched."""
    block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=block)
    style = "overflow-x: auto; padding: .3em 0 1em; font-size: 115%"
    translator.body.append(f'<div style="{style}">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("config-inited", lambda app, config: _clear_reference(app))
    app.connect("autodoc-process-signature", _hide_constructor)
    app.connect("doctree-read", _link_names)
    app.connect("autodoc-process-docstring", _add_links, priority=100)  # before numpydoc
    app.connect("autodoc-skip-member", _skip_aliases)
