"""A griffe extension. The site reads the source, where shared entries are only placeholders."""

import inspect

import griffe

from qrlearn._docstrings import PLACEHOLDER


class FilledDocstrings(griffe.Extension):
    """Takes a docstring that has placeholders from the imported object, as ``help()`` does."""

    def on_instance(self, *, obj, **_):
        """Replace the text, before it is parsed."""
        if obj.docstring and PLACEHOLDER.search(obj.docstring.value):
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
