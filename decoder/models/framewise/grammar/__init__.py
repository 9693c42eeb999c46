"""Grammar-constrained Viterbi decoding."""
