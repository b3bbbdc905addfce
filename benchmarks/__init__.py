"""Benchmarks of torchsamp against its peers. Run `python -m benchmarks --help`."""
