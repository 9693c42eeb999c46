"""Expected answers: the parsers that find a value in a final's words, under any model."""
