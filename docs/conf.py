"""The manual as a site: ``sphinx-build -W docs build/site``."""

import inspect
import re
from importlib.metadata import version as installed_version
from typing import Any

from sphinx.util.inspect import stringify_signature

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
html_static_path, html_css_files = ["static"], ["manual.css"]
exclude_patterns = ["templates", "example"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
# As plain lists, several names can share one description.
napoleon_custom_sections, napoleon_use_param, napoleon_use_rtype = [("Attributes", "params_style")], False, False
HIDDEN_COLON = "\N{RATIO}"
#: A single letter or a number, and then a short subscript or superscript: m_μk, Z^s, 2^20.
SCRIPT = re.compile(r"((?<![\w.])[^\W\d_]\u0302?(?=_)|[\w)](?=\^))([_^])(\w{1,2})\b")
CODE = re.compile(r"(``.*?``|`.*?`)")


def _hide_colons(_app: Any, what: str, _name: str, _item: Any, _options: Any, lines: list[str]) -> None:
    """napoleon takes what stands before a colon in a property's first line for its type."""
    if what in ("property", "attribute") and lines:
        lines[0] = lines[0].replace(":", HIDDEN_COLON)


def _keep_letters(_app: Any, _what: str, _name: str, _item: Any, _options: Any, lines: list[str]) -> None:
    """A description that begins with "K." would start a lettered list."""
    lines[:] = [re.sub(r"^(\s*[A-Za-z])\.(?= |$)", r"\1\\.", line) for line in lines]


def _plain_signature(_app: Any, what: str, _name: str, item: Any, _options: Any, text: Any, _: Any) -> Any:
    """The arguments that a user passes, with defaults as a user would write them."""
    if not text:
        return None
    if text.startswith("(engine"):  # Users never make a result or a state themselves.
        return "", None
    if what == "class" and text == "(*args, **kwargs)":  # A metaclass hides the fields.
        if item.__init__ is object.__init__:
            return "", None
        text = stringify_signature(inspect.signature(item.__init__), show_annotation=False).replace("self, ", "", 1)
    text = re.sub(r"<class '(?:[\w.]+\.)?(\w+)'>", r"\1", text)
    return text.replace("=NOTHING", "=..."), None


def _keep_bars(_app: Any, _what: str, _name: str, _item: Any, _options: Any, lines: list[str]) -> None:
    """In these docstrings |b| is a modulus, which reStructuredText would take for a substitution."""
    lines[:] = [line.replace(HIDDEN_COLON, ":") for line in lines]
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines]


def _typeset(_app: Any, _what: str, _name: str, _item: Any, _options: Any, lines: list[str]) -> None:
    """The docstrings write formulas for `help`, in plain text."""

    def script(match: re.Match[str]) -> str:
        base, mark, text = match.groups()
        return rf"{base}\ :{'sub' if mark == '_' else 'sup'}:`{text}`\ "

    for number, line in enumerate(lines):
        if line.lstrip().startswith((">>>", "...")):
            continue
        parts = CODE.split(line)
        # reStructuredText sees no code directly after a sign, as in ±`scale`, without an escaped space between them.
        parts[::2] = [re.sub(r"(?<=[±+−×·])$", r"\\ ", SCRIPT.sub(script, prose)) for prose in parts[::2]]
        lines[number] = "".join(parts)


def _is_described_elsewhere(_app: Any, _what: str, _name: str, item: Any, skip: bool, _options: Any) -> bool:
    """The fields of a record are described in its class's docstring, and scikit-learn's own methods in its manual."""
    if str(getattr(item, "__module__", "")).startswith("sklearn"):
        return True
    return skip or type(item).__name__ in ("_tuplegetter", "member_descriptor")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _hide_colons, priority=400)
    app.connect("autodoc-process-docstring", _keep_letters, priority=400)
    app.connect("autodoc-process-docstring", _keep_bars, priority=600)
    app.connect("autodoc-process-docstring", _typeset, priority=700)
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("autodoc-skip-member", _is_described_elsewhere)
