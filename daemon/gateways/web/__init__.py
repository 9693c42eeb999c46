"""The live captions page."""
