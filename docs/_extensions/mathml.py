"""A Sphinx extension that renders formulas as MathML, so that the website needs no network."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml


def visit_formula(translator, node):
    as_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), as_block=as_block))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_formula, None), (visit_formula, None))
    return {"parallel_read_safe": True}
