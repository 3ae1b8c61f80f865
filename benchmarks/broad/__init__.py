"""The broad suite: models from the literature and from practice, which no kernel was made for.

Each formula is written once, for `xp` as NumPy or as jax.numpy. In NumPy it gets a chunk of samples
along a first axis, and in JAX one sample. Ranges without a source are synthetic.
"""
