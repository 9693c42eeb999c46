"""Custom words, grammars and commands: their storage, and the models compiled with them."""
