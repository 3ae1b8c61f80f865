"""From the entries of a study file to models: formulas, functions, simulators and nodes."""
