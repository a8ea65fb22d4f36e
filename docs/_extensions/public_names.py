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
# These members only share their names with public members of other classes.
_PRIVATE_NAMESAKES = (
    "Record.depth",
    "Record.fidelity",
    "Record.kept_share",
    "Record.total_calls",
    "_StudyReport.save_model",
)
_COMMANDS_PAGE = "docs/reference/generated/commands"
# Without brackets, these words are usually a column or a key, and not the function.
_ALSO_KEYS = ("count", "sweep")
_RESULTS = ("Estimate", "DeviceReport", "Record", "Reproduction")
_PACKAGES = ("upea", "upea.studies", "upea.inference", "upea.compat")


def skip_private_member(app, what, name, member, skip, options):
    if isinstance(member, property):
        member = member.fget
    is_namesake = getattr(member, "__qualname__", "") in _PRIVATE_NAMESAKES
    return skip or is_namesake or name not in _PUBLIC_NAMES


def hide_constructor_of_result(app, what, name, member, options, signature, returns):
    """Hide the arguments of a class whose objects only upea creates."""
    return ("", None) if name.rpartition(".")[2] in _RESULTS else None


def find_target(app, code):
    """Return the page and the anchor that describe a code span, or None."""
    words = code.split()
    if len(words) > 1 and words[0] == "upea" and words[1] in cli.commands:
        return _COMMANDS_PAGE, f"upea-{words[1]}"
    name, bracket, _ = code.removeprefix("upea.").partition("(")
    if name in _ALSO_KEYS and not bracket:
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
        before = literal.previous_sibling()
        if before is not None and before.astext().rstrip().endswith("Qiskit's"):
            continue  # Qiskit has a function of the same name
        target = find_target(app, literal.astext())
        if target:
            page, anchor = target
            uri = f"{app.builder.get_relative_uri(docname, page)}#{anchor}"
            literal.replace_self(nodes.reference("", "", literal.deepcopy(), refuri=uri))


def setup(app):
    app.connect("autodoc-skip-member", skip_private_member)
    app.connect("autodoc-process-signature", hide_constructor_of_result)
    app.connect("doctree-resolved", link_public_names)
    return {"parallel_read_safe": True}
