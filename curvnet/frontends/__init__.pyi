from .adapter import LogitAdapter as LogitAdapter
from .gradients import GradientFrontEnd as GradientFrontEnd
from .mappings import AffineMapping as AffineMapping
from .mappings import MonotoneMapping as MonotoneMapping
from .mappings import NetworkMapping as NetworkMapping
from .networks import ResNetFrontEnd as ResNetFrontEnd
from .networks import UNetFrontEnd as UNetFrontEnd
from .vesselness import VesselnessFrontEnd as VesselnessFrontEnd
