"""What all parametric fits share: priors, maximum likelihood and posterior sampling."""
