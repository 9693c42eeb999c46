"""One stream on its way from samples to hypotheses: cuts, partials and finals."""
