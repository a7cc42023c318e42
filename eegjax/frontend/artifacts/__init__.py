"""Detection and repair of bad channels and bursts."""
