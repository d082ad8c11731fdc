"""Make MkDocs show the docstrings' examples as Python sessions.

Its parser does that only under the heading "Examples", and the docstrings say "Example".
"""

import re

import griffe


class Doctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
