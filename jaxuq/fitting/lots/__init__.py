"""Random-effects fits of data that come in lots."""
