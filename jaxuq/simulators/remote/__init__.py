"""The code that workers run.

It is sent to them whole and imports nothing else of jaxuq, so a worker starts without JAX.
"""
