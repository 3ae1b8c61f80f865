"""How lack of knowledge moves the probability of failure."""
