"""Conversion of device samples to a decoder's input format, and artifact repair. Uses only NumPy and SciPy."""
