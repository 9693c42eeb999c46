"""Text normalization: verbalization, inverse text normalization (ITN) and language codes."""
