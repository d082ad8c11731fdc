"""Renders the Jinja templates in the folder `templates`, for the report, the live page and notebooks.

Every value is escaped, so text from a user's files can never become markup.
"""

import re
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from labrtn.core.formatting import counted, quantity_text
from labrtn.view.charts.style import shades


def _capital(text: str) -> str:
    """Capitalize the first word, but only if it is a plain one: "pMOS" and file names stay as they are."""
    return text[:1].upper() + text[1:] if re.match(r"[a-z'-]+([ ,:]|$)", text) else text


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("labrtn.view.html"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {
        "counted": counted,
        "quantity": quantity_text,
        "capital": _capital,
        "sentence": lambda text: _capital(text).removesuffix(".") + ".",
    }
    environment.globals["gradient"] = ", ".join(shades(np.linspace(0, 1, 9)))
    return environment


def render(template: str, **values: Any) -> str:
    """Return a whole page, made from the template with this file name."""
    return _environment().get_template(template).render(values)


def part(macro: str, *values: Any) -> str:
    """Return a piece of a page, made by calling one of the macros in parts.html."""
    return str(getattr(_environment().get_template("parts.html").module, macro)(*values))
