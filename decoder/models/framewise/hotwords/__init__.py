"""Contextual biasing of the Viterbi search toward hotwords."""
