"""The stages of a step, from which every loss is assembled.

In order: batch, candidates, vectors, logits, correction, objectives, reduce. `_sampled` and
`_all_classes` run them over candidates and over every class; `_fused`, `_row_products` and
`_plain_step` are fast paths.
"""
