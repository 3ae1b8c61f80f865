from ._errors import *
from .distributions import *
from .inputs import *
from .propagation import *
from .sensitivity import *
from . import problems
