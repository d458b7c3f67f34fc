from . import plants as plants
from .analysis.linearization import linearize as linearize
from .analysis.simulation import simulate as simulate
from .analysis.steady_search import steady_states as steady_states
from .errors import InputError as InputError
from .errors import SolveError as SolveError
from .model.builder import PlantBuilder as PlantBuilder
from .model.connection import connect as connect
from .model.plant import Plant as Plant
from .model.signals import logged as logged
from .model.signals import steps as steps
from .optimization.operating_point import optimize as optimize

__version__: str
