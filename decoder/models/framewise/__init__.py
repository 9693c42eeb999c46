"""Viterbi decoding for acoustic models that score every unit at every frame."""
