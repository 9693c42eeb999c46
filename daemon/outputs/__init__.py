"""Event output: publishing, replay, the journal and session search."""
