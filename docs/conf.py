"""Sphinx's settings: sphinx-build -W docs build/manual."""

import re

from muse_empbh import __version__

project, release = "muse-empbh", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title, html_show_copyright = "furo", "muse-empbh", False
smartquotes = False  # or --option would lose a hyphen
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
# A function of the API page must describe each of its arguments and no other, and have an example.
numpydoc_validation_checks = {"PR01", "PR02", "EX01"}
numpydoc_validation_exclude = {r"\.[A-Z]\w*(\.\w+)?$"}  # classes and their members


def short_defaults(app, what, name, value, options, signature, returns):
    """``Resources()`` in place of the values that it takes on the machine that builds the manual."""
    return signature and re.sub(r"=([A-Z]\w+)\((?:[^()]|\([^()]*\))*\)", r"=\1()", signature), returns


def setup(app):
    app.connect("autodoc-process-signature", short_defaults, priority=100)
