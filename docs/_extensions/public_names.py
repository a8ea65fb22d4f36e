"""A Sphinx extension that ties the generated reference to the list of public names in api.md.

The reference describes only the names on that list. In return, a public function, class or command
that the manual mentions becomes a link to its description.
"""

import re
from pathlib import Path

from docutils import nodes

from upea.cli import cli

_API_PAGE = (Path(__file__).parents[1] / "api.md").read_text("utf-8")
# A name is at the start of a code span, or follows a dot there. Arguments are not names.
_PUBLIC_NAMES = {
    name for dotted in re.findall(r"`([\w.]+)[^`]*`", _API_PAGE) for name in dotted.split(".")
}
_COMMANDS_PAGE = "docs/reference/generated/commands"
_PACKAGES = ("upea", "upea.studies", "upea.inference", "upea.compat")


def skip_private_member(app, what, name, member, skip, options):
    return skip or name not in _PUBLIC_NAMES


def find_target(app, code):
    """Return the page and the anchor that describe a code span, or None."""
    words = code.split()
    if len(words) > 1 and words[0] == "upea" and words[1] in cli.commands:
        return _COMMANDS_PAGE, f"upea-{words[1]}"
    name, bracket, _ = code.removeprefix("upea.").partition("(")
    # A bare word, such as `count`, may just as well be a column or a key.
    if name.isalpha() and name.islower() and not bracket and name != "analyze":
        return None
    objects = app.env.domains["py"].objects
    for package in _PACKAGES:
        entry = objects.get(f"{package}.{name}")
        if entry:
            return entry.docname, entry.node_id
    return None


def link_public_names(app, doctree, docname):
    for literal in list(doctree.findall(nodes.literal)):
        if isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        target = find_target(app, literal.astext())
        if target:
            page, anchor = target
            uri = f"{app.builder.get_relative_uri(docname, page)}#{anchor}"
            literal.replace_self(nodes.reference("", "", literal.deepcopy(), refuri=uri))


def setup(app):
    app.connect("autodoc-skip-member", skip_private_member)
    app.connect("doctree-resolved", link_public_names)
    return {"parallel_read_safe": True}
