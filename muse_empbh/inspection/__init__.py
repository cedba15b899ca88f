"""Vet the sources of a result in a browser, openly or blind. ``muse-empbh inspect`` is the way in."""
