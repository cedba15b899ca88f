"""The stages, in a folder for each phase: `correct`, `search`, `vet`, `null`, `select` and `annotate`.

Each of those packages exports its stages' functions and parameters, and the modules inside it are private.
A stage with helpers is a folder, in which ``stage.py`` is the place to start reading. What the stages hand to
one another is in `products`.
"""
