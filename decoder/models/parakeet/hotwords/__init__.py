"""Hotwords and accent variants in the transducer search."""
