"""Flax networks that map trials `(batch, channels, times)` to logits, and the layers they share."""

from eegjax.core.random import light_key
from eegjax.models.atcnet import ATCNet
from eegjax.models.base import Classifier, Compute
from eegjax.models.conformer import Conformer
from eegjax.models.deep4 import Deep4Net
from eegjax.models.dense import MLP
from eegjax.models.eegnet import EEGNet
from eegjax.models.filterbank import FilterBankNet
from eegjax.models.image import ImageCNN
from eegjax.models.recurrent import Recurrent
from eegjax.models.registry import MODELS, build, check_input, constrain
from eegjax.models.scu import SCU
from eegjax.models.shallow import AmplitudeConvNet, ShallowConvNet
from eegjax.models.simple_conv import SimpleConv
from eegjax.models.tcformer import TCFormer

__all__ = [
    "MLP",
    "MODELS",
    "SCU",
    "ATCNet",
    "AmplitudeConvNet",
    "Classifier",
    "Compute",
    "Conformer",
    "Deep4Net",
    "EEGNet",
    "FilterBankNet",
    "ImageCNN",
    "Recurrent",
    "ShallowConvNet",
    "SimpleConv",
    "TCFormer",
    "build",
    "check_input",
    "constrain",
    "light_key",
]
