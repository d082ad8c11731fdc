"""Turn the manual's LaTeX into MathML while MkDocs builds it, so that the pages need no network or script."""

import html
import re

from latex2mathml.converter import convert

# The arithmatex extension writes $...$ as a span with \(...\), and $$...$$ as a div with \[...\].
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    """Return the HTML of one page, with its equations converted."""
    return EQUATION.sub(
        lambda found: convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"),
        content,
    )
