"""One module per topic. Each has `CASES`, a dict from a name to a `Case`, and is found by itself.

The peers' environment has no jaxuq, and ours need not have the peers. So a module imports only
NumPy at its top, and each function imports the tool that it times.
"""
