"""Grammars: JSGF and phrase lists, from their text to a word automaton with slots."""
