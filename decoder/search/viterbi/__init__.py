"""The one-pass Viterbi beam search, and the networks that it runs on."""
