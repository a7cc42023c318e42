"""Fit a predictor from a recipe and trials: one model here, ensembles in `auto`, populations in `transfer`."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["Network", "Recipe", "Supplement", "TrainSettings", "fit_network"]
