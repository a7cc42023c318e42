from .ensemble import Ensemble as Ensemble
from .fit import fit_auto as fit_auto
from .options import AutoOptions as AutoOptions
from .options import check_options as check_options
from .summary import summarise as summarise
