"""The manual's site: ``sphinx-build -W docs site``. Neither it nor its pages need a network."""

import importlib
import inspect
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import fastbms

project, release = "fastbms", fastbms.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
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
html_theme_options = {"navigation_with_keys": False}
html_sidebars = {"index": [], "guide": [], "changelog": [], "contributing": []}


def _page(module, names):
    """The docstrings of a module's public names."""
    lines = [module.__name__, "=" * len(module.__name__), "", f".. automodule:: {module.__name__}"]
    for name in names:
        is_class = inspect.isclass(getattr(module, name))
        lines += ["", f".. auto{'class' if is_class else 'function'}:: {module.__name__}.{name}"]
        lines += ["   :members:"] * is_class
    return "\n".join(lines) + "\n"


def reference_pages():
    """By file name. They follow ``__all__``, so no list is kept by hand."""
    members = {name: getattr(fastbms, name) for name in {*fastbms.__all__, "neuro", "plot"}}
    modules = [member for member in members.values() if inspect.ismodule(member)]
    pages = {"fastbms": _page(fastbms, sorted(n for n in members if members[n] not in modules))}
    for module in [*modules, importlib.import_module("fastbms.cli")]:
        names = [
            member for member in module.__all__ if not inspect.ismodule(getattr(module, member))
        ]
        pages[module.__name__] = _page(
            module, sorted(names, key=lambda member: (member[0].isupper(), member))
        )
    return {f"{name}.rst": text for name, text in pages.items()}


def _write_reference(app):
    folder, pages = Path(app.srcdir, "api"), reference_pages()
    folder.mkdir(exist_ok=True)
    for stale in (path for path in folder.glob("*.rst") if path.name not in pages):
        stale.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


def _as_mathml(translator, node):
    """Browsers draw MathML themselves, whereas MathJax would be fetched."""
    block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=block)
    style = "overflow-x: auto; padding: .3em 0 1em; font-size: 115%"
    translator.body.append(f'<div style="{style}">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("builder-inited", _write_reference)
