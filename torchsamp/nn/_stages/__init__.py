"""The stages of a step, from which every loss is assembled.

In order: batch, candidates, vectors, logits, correction, objectives, reduce. `_sampled` runs
them over candidates.
"""
