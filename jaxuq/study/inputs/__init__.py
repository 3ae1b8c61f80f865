"""From the entries of a study file to uncertain quantities."""
