"""The base of our distributions, and drawing from other people's."""
