"""Declares, times, weighs and reports the rows of a topic."""
