"""Convolutions and recurrences written as matrix products."""
