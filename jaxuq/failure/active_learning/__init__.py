"""Active learning of a costly limit state by a Gaussian process."""
