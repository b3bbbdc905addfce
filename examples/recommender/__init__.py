"""A next-item recommender in which only the head changes."""
