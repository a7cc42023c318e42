"""Signal transforms: fitted on training trials, then applied to any."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["TRANSFORMS", "Pipeline", "fit_pipeline", "istft", "morlet_transform", "stft"]
