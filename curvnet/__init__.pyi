from . import energy as energy
from . import frontends as frontends
from . import io as io
from . import losses as losses
from . import metrics as metrics
from . import plot as plot
from . import synthetic as synthetic
from .detectors.clouds import fit_curve as fit_curve
from .detectors.clouds import fit_surface as fit_surface
from .detectors.detector import Detector as Detector
from .detectors.edges import EdgeDetector as EdgeDetector
from .detectors.files import load as load
from .detectors.files import save as save
from .detectors.vessels import VesselDetector as VesselDetector
from .fields import Estimate as Estimate
from .fields import Evidence as Evidence
from .graph.geometry.refinement import refine as refine
from .graph.graph import Graph as Graph
from .graph.masks.centre_lines import trace_mask as trace_mask
from .graph.masks.reconnection import reconnect as reconnect
from .graph.tracing import trace as trace
from .layer import CurvatureLayer as CurvatureLayer
from .pipeline.api import process_scan as process_scan
from .pipeline.api import trace_scan as trace_scan
from .tuning.run import tune as tune

__version__: str
