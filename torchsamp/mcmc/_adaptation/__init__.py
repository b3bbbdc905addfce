"""Warm-up: the tuning of step sizes, the scale and the path length."""
