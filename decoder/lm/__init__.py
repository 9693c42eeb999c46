"""N-gram language models, compiled to one hashed automaton, and filler lists."""
