"""Learns a speaker's pronunciation variants."""
