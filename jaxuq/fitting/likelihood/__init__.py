"""The likelihood and the priors of a family, and their maximum and posterior."""
