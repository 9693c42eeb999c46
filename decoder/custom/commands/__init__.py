"""Spoken commands, matched by the Markov templates of Takara, Kyuna and Hachimine (1986)."""
