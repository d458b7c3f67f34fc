from . import laws as laws
from ._alkyd import alkyd as alkyd
from ._bulk_mma import bulk_mma as bulk_mma
from ._copolymer import copolymer as copolymer
from ._flash import flash as flash
from ._passive_cascade import passive_cascade as passive_cascade
from ._soft_sensor import alkyd_sensor as alkyd_sensor
from ._solution_mma import solution_mma as solution_mma
