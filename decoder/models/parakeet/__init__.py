"""Parakeet TDT: a conformer encoder and a transducer."""
