"""The beam searches."""
