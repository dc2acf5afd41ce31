"""The Lightning module."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from curvnet import metrics
from curvnet.detectors.constants import constants_of, restore_constants
from curvnet.detectors.files import complete_settings
from curvnet.detectors.model import Model
from curvnet.errors import check_number
from curvnet.fields import Estimate
from curvnet.losses.objective import GRADIENT_CLIP, by_rate, objective, optimiser, rate_factor
from curvnet.losses.targets import Targets
from curvnet.training import scores
from curvnet.training.batches import Batch, fitted_to
from curvnet.training.checkpoints import check_unchanged, stamp

PICTURES = 4


class TrainingModule(LightningModule):
    """Trains a `Model` in place, on `PairedFolders` or on any loader of ``(image, Targets)``.

    The schedule spans the trainer's ``max_steps``. The layer joins in only after a warm-up, so
    several devices need ``strategy="ddp_find_unused_parameters_true"``. It logs "loss", and
    "score": ODS for edges, and the F of the traced centre-lines for vessels.

    Args:
        learning_rate: The peak. By default it suits the front-end.
    """

    def __init__(self, model: Model, *, learning_rate: float | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"model is a {type(model).__name__}: pass a curvnet.training.Model")
        if learning_rate is not None:
            check_number("learning_rate", learning_rate, positive=True)
        self.model, self.learning_rate = model.train().requires_grad_(), learning_rate
        self._counts: list[metrics.EdgeCounts] = []

    def forward(self, image: Tensor) -> Estimate:
        return self.model(image)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.trainer.max_steps < 0:
            raise ValueError("the schedule needs a length: pass Trainer(max_steps=...)")
        return optimiser(self.model, self.learning_rate)

    def training_step(self, batch: Any) -> Tensor:
        image, targets, spacing, levels = Batch(*batch)
        # The step alone decides the schedule, so a resumed run needs no more state.
        progress = self.global_step / self.trainer.max_steps
        # Another's scheduler, such as that of the rate finder, has the last word.
        if not self.trainer.lr_scheduler_configs:
            groups = self.trainer.optimizers[0].param_groups
            for group, peak in zip(groups, by_rate(self.model, self.learning_rate), strict=False):
                group["lr"] = peak * rate_factor(progress)
        with fitted_to(self.model, spacing, levels):
            loss = objective(self.model, image, targets, progress, levels)
        self.log("loss", loss, prog_bar=True, batch_size=len(image))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.parameters(), GRADIENT_CLIP)
        # A gradient scaler overflows on purpose, and then skips the step.
        if not getattr(self.trainer.precision_plugin, "scaler", None) and not norm.isfinite():
            raise ValueError(f"training diverged at step {self.global_step}: lower learning_rate")

    def validation_step(self, batch: Any) -> None:
        image, targets, spacing, _ = Batch(*batch)
        with fitted_to(self.model, spacing):
            estimate = self.model(image).to("cpu")
        image, *fields = (x.cpu().float() for x in (image, *targets))
        items = [Targets(*item) for item in zip(*fields, strict=True)]
        for k, (counts, found) in enumerate(scores.compare(self.model.task, estimate, items)):
            if len(self._counts) < PICTURES:
                self._show(len(self._counts), scores.picture(image[k], items[k], found))
            self._counts.append(counts)

    def on_validation_epoch_end(self) -> None:
        score, self._counts = metrics.ods(self._counts), []
        self.log("score", score.f, prog_bar=True, sync_dist=True)
        self.log_dict({"precision": score.precision, "recall": score.recall}, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curvnet"] = stamp(self.record()) | {"constants": constants_of(self.model)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.model.make_room_for(checkpoint.get("state_dict", {}), "model.")
        check_unchanged(checkpoint.get("curvnet"), self.record())
        restore_constants(self.model, checkpoint["curvnet"].get("constants", {}))

    def record(self) -> dict[str, Any]:
        """What must stay the same for a run to go on. Only fitting minds the schedule."""
        record = complete_settings(self.model.settings)
        record |= {f"the layer's {key}": value for key, value in record.pop("layer").items()}
        if self._trainer is not None and self.trainer.state.fn in (None, "fit"):
            record |= {"steps": self.trainer.max_steps, "devices": self.trainer.world_size}
            record["learning_rate"] = self.learning_rate
        return record

    def _show(self, index: int, picture: Tensor) -> None:
        for logger in self.loggers if self.trainer.is_global_zero else ():
            name, writer = f"validation/{index}", getattr(logger, "experiment", None)
            if hasattr(logger, "log_image"):
                logger.log_image(name, [picture], self.global_step)
            elif writer is not None and hasattr(writer, "add_image"):
                writer.add_image(name, picture, self.global_step)
