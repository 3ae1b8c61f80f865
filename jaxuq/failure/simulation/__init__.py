"""Monte Carlo, importance sampling and subset simulation."""
