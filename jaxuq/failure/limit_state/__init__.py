"""A limit state in standard normal space, and what every reliability method gives for it."""
