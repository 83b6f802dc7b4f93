"""Prepares the docstrings for the API page."""

import re
from typing import Any

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Gives each closing example the heading that makes it a block of code."""
        if obj.docstring:
            text = re.sub(r":(?:meth|class|attr):`", "`", obj.docstring.value)
            obj.docstring.value = text.replace("\n>>>", "\nExamples\n--------\n>>>", 1)
