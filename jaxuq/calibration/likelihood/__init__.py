"""From the experiments and the priors to one log posterior density."""
