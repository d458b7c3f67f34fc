from ._fold_criterion import fold_criterion as fold_criterion
from ._linear import linear as linear
from ._linearizing import linearizing as linearizing
from ._nmpc import nmpc as nmpc
from ._observer_pi import observer_pi as observer_pi
from ._sampled import sampled as sampled
from ._saturation import saturation_check as saturation_check
