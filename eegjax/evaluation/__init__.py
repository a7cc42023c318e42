"""Scores, paired statistics, robustness and the quality of synthetic trials."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
