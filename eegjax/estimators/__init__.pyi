from .base import ASSUMED_SFREQ as ASSUMED_SFREQ
from .classifier import EEGClassifier as EEGClassifier
from .live import LiveDecoder as LiveDecoder
from .population import EEGPopulation as EEGPopulation
from .synthesizer import EEGSynthesizer as EEGSynthesizer
