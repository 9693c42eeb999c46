"""Model-independent user customization: hotwords, grammars, pronunciations and commands."""
