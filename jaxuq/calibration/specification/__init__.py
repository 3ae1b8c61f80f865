"""What a user states: observations, unmeasured inputs, noise and the form of the discrepancy."""
