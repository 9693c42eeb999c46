"""The frame-synchronous beam search for a transducer, and its external scorers."""
