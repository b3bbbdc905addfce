"""Markov chains on finitely many states."""
