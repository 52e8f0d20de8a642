"""The manual as a site: ``sphinx-build -W docs build/site``."""

from importlib.metadata import version as installed_version
from typing import Any

project, release = "factorgraph", installed_version("replica-factorgraph")
author = copyright = "The factorgraph developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
html_theme, html_title, templates_path = "furo", f"factorgraph {release}", ["templates"]
exclude_patterns = ["templates", "example"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype, autodoc_preserve_defaults = True, False, True


def _keep_bars(_app: Any, _what: str, _name: str, _item: Any, _options: Any, lines: list[str]) -> None:
    """In these docstrings |b| is a modulus, which reStructuredText would take for a substitution."""
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines]


def _is_bare_field(_app: Any, _what: str, _name: str, item: Any, skip: bool, _options: Any) -> bool:
    """The fields of a record are described in its class's docstring."""
    return skip or type(item).__name__ in ("_tuplegetter", "member_descriptor")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("autodoc-skip-member", _is_bare_field)
