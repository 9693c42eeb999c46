"""Inverse text normalization (ITN): writes spoken values in one style, by tables of rules."""

from kiku.decoder.text.itn.rewriter import abbreviate_units, apply_itn, rewrite_text, write_numerals

__all__ = ["abbreviate_units", "apply_itn", "rewrite_text", "write_numerals"]
