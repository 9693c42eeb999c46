"""Hotwords (custom vocabulary): names, jargon and phrases that the model lacks."""
