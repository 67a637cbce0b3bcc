"""A MkDocs hook that lists every public name in the API reference. mkdocstrings cannot see a lazy `__all__`."""

import re
from importlib import import_module


def on_page_markdown(markdown, **_):
    def entries(marker):
        names = sorted(import_module(marker[1]).__all__, key=lambda name: (name[0].isupper(), name))
        return "\n\n".join(f"::: {marker[1]}.{name}" for name in names)

    return re.sub(r"<!-- public names of ([\w.]+) -->", entries, markdown)
