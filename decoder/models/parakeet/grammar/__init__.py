"""Grammar-constrained decoding with the transducer search."""
