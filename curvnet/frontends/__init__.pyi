from .classical.gradients import GradientFrontEnd as GradientFrontEnd
from .classical.vesselness import VesselnessFrontEnd as VesselnessFrontEnd
from .mappings import AffineMapping as AffineMapping
from .mappings import MonotoneMapping as MonotoneMapping
from .mappings import NetworkMapping as NetworkMapping
from .networks.adapter import LogitAdapter as LogitAdapter
from .networks.resnet import ResNetFrontEnd as ResNetFrontEnd
from .networks.unet import UNetFrontEnd as UNetFrontEnd
