"""Decoders without a network, their cross-validation, and the reference decoder. Nothing here imports JAX."""

from eegjax.classical.reference import ClassicalDecoder, fit_reference
from eegjax.classical.registry import DECODERS
from eegjax.classical.stimuli import PARADIGMS, check_hints

__all__ = ["DECODERS", "PARADIGMS", "ClassicalDecoder", "check_hints", "fit_reference"]
