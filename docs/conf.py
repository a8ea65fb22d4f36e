"""Sphinx's settings for the website, which `make docs` builds.

The source directory is the repository's root. Relative links to the notebooks and to
CONTRIBUTING.md therefore work both on the website and in the repository.
"""

import logging
import sys
from pathlib import Path

import upea

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

# The theme turns on logging for all libraries, and Qiskit would then list its transpiler passes.
logging.getLogger("qiskit").setLevel(logging.WARNING)

project = "upea"
release = upea.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "mathml",
    "public_names",
]

include_patterns = ["docs/**", "notebooks/*.ipynb", "CONTRIBUTING.md"]
external_toc_path = "docs/_toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and the tests run them.
nb_execution_mode = "off"
nb_merge_streams = True
# All that the notebooks write to stderr is notices of progress.
nb_output_stderr = "remove"

# Docstrings put code between single backticks, as Markdown does.
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
# Each docstring says in words what an argument may be, which is clearer than its union type.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
# Smart quotes would turn the two hyphens of a flag into a dash.
smartquotes = False

html_theme = "furo"
html_title = f"upea {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["upea.css"]
html_show_copyright = False
html_copy_source = False
copybutton_selector = "div.highlight:not(.highlight-output *, .cell_output *) > pre"


def forget_flags(app, environment):
    """Keep the flags out of the search's index, where each would appear once for every command."""
    environment.domains.standard_domain.progoptions.clear()


def setup(app):
    app.connect("env-updated", forget_flags)
    # Pygments has no lexer for CSV, so such a block is shown as plain text.
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
