from . import auto as auto
from .network import Network as Network
from .network import fit_network as fit_network
from .recipe import Recipe as Recipe
from .recipe import Supplement as Supplement
from .recipe import TrainSettings as TrainSettings
