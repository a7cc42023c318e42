from .decoder import Decoder as Decoder
from .population import Population as Population
from .synthesizer import Synthesizer as Synthesizer
