"""What earlier releases promised and today's code no longer needs.

Each promise is a row in a table here, or a short adapter with no numerical code. `names` serves the old
import paths, and `recipes` upgrades a stored recipe. Only the hooks that call those two import this package.
"""
