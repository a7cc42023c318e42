"""The default networks, which filter white noise in each frequency band."""
