"""The stages of a step, from which every loss is assembled.

In order: batch, candidates, vectors, logits, correction, objectives, reduce. `_sampled` runs
them over candidates, and `_all_classes` and `_exact` over every class. `_fused`, `_row_products`,
`_plain_step` and `_device_step` are fast paths.
"""
