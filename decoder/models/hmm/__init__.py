"""The GMM-HMM models that `kiku train` writes."""
