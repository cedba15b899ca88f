"""The stages of the flow. One with helpers is a package that holds them, and one without is a module.

What they hand to one another is in `products`, and where each belongs in a run is in `phases`. A helper has
no ``__all__``, and is private to its stage.
"""
