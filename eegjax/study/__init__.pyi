from . import comparisons as comparisons
from . import results as results
