"""Sphinx's settings. The pages are plain Markdown, and all that a site needs beyond that is added here."""

import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import jaxms  # noqa: E402
from website.public import is_result, public_members, public_objects  # noqa: E402

project, release, copyright = "jaxms", jaxms.__version__, "the jaxms developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", f"jaxms {release}", "mathml"
html_static_path, html_css_files, html_copy_source = ["static"], ["manual.css"], False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, add_module_names, autodoc_typehints = "py:obj", False, "none"
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False
toc_object_entries_show_parents, smartquotes = "hide", False  # curly quotes would spoil the values in docstrings

OBJECTS, GENERATED = public_objects(), "reference/generated"


def _title(name):
    return "jaxms.Fit.plot" if name.endswith(".Plots") else name


def _page_of(name):
    """Each name has a page, but those of a public module share one."""
    return _title(name) if name.count(".") != 2 else name.rpartition(".")[0]


def _directive(name, own):
    module, _, short = name.rpartition(".")
    head = f".. currentmodule:: {module}\n\n.. auto{'class' if isinstance(own, type) else 'function'}:: {short}\n"
    members = (
        f"\n   .. auto{'method' if callable(getattr(own, member)) else 'property'}:: {member}\n"
        for member in public_members(name, own)
    )
    return f"{head}{''.join(members)}\n"


def write_generated_pages(app):
    folder, pages = Path(app.srcdir, GENERATED), {}
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, own in OBJECTS.items():
        page = _page_of(name)
        heading = f"{page}\n{'=' * len(page)}\n\n" + ("" if page == _title(name) else f".. automodule:: {page}\n\n")
        pages[page] = pages.get(page, heading) + _directive(name, own)
    for page, text in pages.items():
        (folder / f"{page}.rst").write_text(text, encoding="utf-8")
    shutil.copy(ROOT / "CHANGELOG.md", folder.parent.parent / "changelog.md")


def _toctree(entries, caption=""):
    lines = ["```{toctree}", ":hidden:", *([f":caption: {caption}"] if caption else []), *entries, "```"]
    return "\n\n" + "\n".join(lines) + "\n"


def add_navigation(app, page, source):
    """The index's sections become the side bar, and the names in the list of them become links."""
    text = source[0].replace("../CHANGELOG.md", "changelog.md")
    if page == "index":
        for section in text.split("\n## ")[1:]:
            listed = re.findall(r"^- \[.*?\]\(([\w/-]+)\.md\)", section, flags=re.MULTILINE)
            text += _toctree(listed, section.partition("\n")[0])
    if page == "reference/api":
        pages = {_page_of(name).removeprefix("jaxms."): _page_of(name) for name in OBJECTS}
        for short, whole in pages.items():
            text = text.replace(f"`{short}`", f"[`{short}`](generated/{whole}.rst)")
        text += _toctree(f"{short} <generated/{pages[short]}>" for short in sorted(pages, key=str.lower))
    source[0] = text


def tidy_signature(app, what, name, own, options, signature, returns):
    if is_result(name, own):
        return "", None
    if signature:
        signature = signature.replace("transitions=<factory>", "transitions=Markov()").replace("<factory>", "{}")
    return signature, returns


def find_class(app, env, node, text):
    """Docstrings name a class without its module."""
    target = node["reftarget"]
    for name in OBJECTS:
        if node["refdomain"] == "py" and target[0].isupper() and name.endswith(f".{target.partition('.')[0]}"):
            whole = f"{name.rpartition('.')[0]}.{target}"
            return env.get_domain("py").resolve_xref(env, node["refdoc"], app.builder, "obj", whole, node, text)
    return None


def _mathml(display):
    """Browsers set MathML themselves, so the site needs no script from elsewhere."""

    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        translator.body.append(markup if display == "inline" else f'<div class="equation">{markup}</div>')
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.connect("builder-inited", write_generated_pages)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("missing-reference", find_class)
