"""Scripts that fit kiku's bundled weights, and the train/test split of the corpora."""
