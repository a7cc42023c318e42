"""The scikit-learn estimators and the live decoder. They share their implementation with the command."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["ASSUMED_SFREQ", "EEGClassifier", "EEGPopulation", "EEGSynthesizer", "LiveDecoder"]
