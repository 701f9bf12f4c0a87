"""Mortality models as statsmodels models."""

from mortglm import datasets as datasets
from mortglm._messages import DataWarning as DataWarning
from mortglm.closing import *  # noqa: F403
from mortglm.core import *  # noqa: F403
from mortglm.inference import *  # noqa: F403
from mortglm.io import *  # noqa: F403
from mortglm.laws import *  # noqa: F403
from mortglm.plots import *  # noqa: F403
from mortglm.relational import *  # noqa: F403
from mortglm.surfaces import *  # noqa: F403
from mortglm.tables import *  # noqa: F403

__version__ = "0.1.0"
