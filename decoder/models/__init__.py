"""The speech models, each in a package behind the model interface, and their cache."""
