"""Checks kiku's two compatibility promises against code installed from the git history.

1. A program that follows the release's user docs keeps working, except as `deliberate_breaks.py`
   lists: `test_surface.py`, `test_programs.py` and `test_routes.py`.
2. Stored user data of each format version opens without loss: `test_configuration.py`,
   `test_stored.py` and `test_journals.py`. Caches are not user data.
"""
