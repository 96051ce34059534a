"""How Sphinx builds the manual.

The pages are written to read well as plain Markdown. What only a site can show is added here:
navigation, the reference from docstrings, and mathematics as MathML.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "manyflow"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer, html_copy_source = "furo", "mathml", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True
napoleon_use_rtype = smartquotes = False


def _with_navigation(section: re.Match) -> str:
    pages = re.findall(r"\]\((\S+)\.(?:md|ipynb)\)", section[0])
    return "\n".join(
        [section[0], "```{toctree}", ":hidden:", f":caption: {section[1]}", *pages, "```\n"]
    )


def _documented(names: re.Match) -> str:
    kinds = {True: "autoclass", False: "autofunction"}
    listed = re.findall(r"mf\.(\w+)", names[0])
    lines = [f".. {kinds[name[0].isupper()]}:: manyflow.{name}\n" for name in listed]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def _for_the_site(_: object, page: str, source: list[str]) -> None:
    text = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")
    text = re.sub(r"```csv (\S+)", r"```{code-block} text\n:caption: \1", text)
    if page == "index":
        text = re.sub(r"^## (.*)\n(?:(?!## ).*\n)*", _with_navigation, text, flags=re.M)
    if page == "api":
        text = re.sub(r"^`mf\..*", _documented, text, flags=re.M)
    source[0] = text


def _mathml(writer: object, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        writer.body.append(f'<div style="padding: 0.6em 0; overflow: auto hidden">{formula}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: object) -> None:
    app.connect("source-read", _for_the_site)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
