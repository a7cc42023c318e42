"""Errors, component specs, option validation, file I/O, serialization and XLA helpers."""
