from . import faults as faults
from . import judge as judge
from . import metrics as metrics
from . import reliance as reliance
from . import statistics as statistics
from . import transfer_rate as transfer_rate
