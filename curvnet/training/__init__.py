"""Training with Lightning. This needs the ``train`` extra, and loading the result does not."""

from curvnet.errors import require

require("lightning", "train")

from curvnet.detectors.files import save  # noqa: E402
from curvnet.detectors.model import Model  # noqa: E402
from curvnet.detectors.settings import Settings  # noqa: E402
from curvnet.training.data import PairedFolders  # noqa: E402
from curvnet.training.module import TrainingModule  # noqa: E402

__all__ = ["Model", "PairedFolders", "Settings", "TrainingModule", "save"]
