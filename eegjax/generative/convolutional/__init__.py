"""Convolutional networks for signals and wavelet images, which `generative.papers` configures."""
