"""Correctness and speed on a GPU, beside braindecode on the same card."""
