"""The encoder, predictor and joint network: numbers in, numbers out."""
