"""The model `auto`: model selection on the training trials, and an ensemble of the selected base models."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["AutoOptions", "Ensemble", "check_options", "fit_auto", "summarise"]
