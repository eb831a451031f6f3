"""Sphinx's settings for `make docs`."""

import re
from importlib import metadata
from typing import Any

project = "qaoi-gym"
author = "The qaoi-gym authors"
project_copyright = author
release = metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_title = f"{project} {release}"
myst_heading_anchors = 3

default_role = "code"
_OTHERS_CLASSES = "object,Env,Wrapper,VectorEnv,VectorWrapper,RecordConstructorArgs,BaseAlgorithm,VecEnv,BaseException"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": _OTHERS_CLASSES,  # all but those of these classes
    "member-order": "bysource",
}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "signature"
napoleon_use_ivar = True  # an attribute is described once, in its class's docstring
python_maximum_signature_line_length = 100


def _from_markdown(app: Any, what: str, name: str, documented: object, options: Any, lines: list[str]) -> None:
    """Docstrings are Markdown, of which only headings and lists need a change to be read as reStructuredText."""
    text = re.sub(r"^#+ (.*)$", r".. rubric:: \1\n", "\n".join(lines), flags=re.MULTILINE)
    text = re.sub(r"^([^-\s].*)\n(?=- )", r"\1\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"`[^`]+`(\w?)", lambda code: f"{code[0][:-1]}\\ {code[1]}" if code[1] else code[0], text)
    lines[:] = text.split("\n")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _from_markdown, priority=400)  # before napoleon
