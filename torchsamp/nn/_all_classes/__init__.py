"""Passes over every class, in blocks: evaluation, exact training and ranking."""
