"""Benchmarks of kiku and its peers. `python -m benchmarks --help` lists the modules."""
