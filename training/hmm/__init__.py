"""Trains the GMM-HMM models that `kiku.decoder.models.hmm` runs."""
