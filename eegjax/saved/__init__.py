"""The decoders, generators and populations that are saved to and loaded from a directory."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["Decoder", "Population", "Synthesizer"]
