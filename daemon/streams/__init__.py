"""The open streams, and their scheduling on the cores."""
