from .fourier import istft as istft
from .fourier import stft as stft
from .morlet import morlet_transform as morlet_transform
from .pipeline import Pipeline as Pipeline
from .pipeline import fit_pipeline as fit_pipeline
from .registry import TRANSFORMS as TRANSFORMS
