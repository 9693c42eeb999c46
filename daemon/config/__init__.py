"""The configuration file: its settings and their loader."""
