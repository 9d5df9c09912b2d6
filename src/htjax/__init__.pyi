from . import signals as signals
from .config import configure as configure
from .engine.run import Run as Run
from .engine.simulate import simulate as simulate
from .engine.status import Status as Status
from .errors import InputError as InputError
from .errors import ProofWarning as ProofWarning
from .models.base import AbstractModel as AbstractModel
from .models.identification import Identification as Identification
from .models.mrac import MRAC as MRAC
from .models.regression import Regression as Regression
from .priors import AbstractPrior as AbstractPrior
from .priors import Normal as Normal
from .priors import Scaled as Scaled
from .priors import Uniform as Uniform
from .seam import Certificate as Certificate
from .seam import Feedback as Feedback
from .seam import Passivity as Passivity
from .seam import Response as Response
from .tuners.base import AbstractTuner as AbstractTuner
from .tuners.gradient import Gradient as Gradient
from .tuners.high_order import HighOrder as HighOrder
from .tuners.wibisono import Wibisono as Wibisono

__version__: str
