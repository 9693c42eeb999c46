"""Turns recordings into the enrollment samples (takes) of spoken commands."""
