"""Manuscript output of a study: figures, tables, a draft of the methods section, and its references."""
