"""EEG data augmentation in JAX: which augmentation makes my decoder better, by how much, and can I trust that?

Names load on first use, so that `import eegjax` is quick.
"""

import lazy_loader

from eegjax.version import __version__ as __version__

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "DivergedError",
    "EEGClassifier",
    "EEGPopulation",
    "EEGSynthesizer",
    "InputError",
    "LiveDecoder",
    "Trials",
    "default_config",
    "explain",
    "judge",
    "load",
    "load_config",
    "make_report",
    "read",
    "run_study",
    "simulate",
    "sweep",
]
