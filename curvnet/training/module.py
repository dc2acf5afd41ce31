"""`TrainingModule`: one step of training and of validation, for Lightning's trainer."""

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
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.labels.targets import Targets
from curvnet.losses.objective import (
    GRADIENT_CLIP,
    objective,
    optimiser,
    parameter_groups,
    rate_factor,
)
from curvnet.training import scores
from curvnet.training.batches import Batch, fitted_to
from curvnet.training.checkpoints import check_unchanged, stamp

# The number of validation images that are drawn for the logger.
LOGGED_PICTURES = 4


class TrainingModule(LightningModule):
    """Train a `Model` with a Lightning ``Trainer`` of your own.

    Use it when ``curvnet train`` gives too little control. It supplies the loss, the optimiser and
    the schedule of the learning rate. The data may be `PairedFolders`, or any loader of ``(image,
    targets)``: images of shape ``(B, C, *S)`` with their `losses.Targets`.

    The trainer must have ``max_steps``, over which the learning rate rises briefly and then falls
    to 0. The model's front-end first learns alone, and its curvature layer joins in later. So
    training on several devices needs ``strategy="ddp_find_unused_parameters_true"``.

    It logs "loss", and after each validation "precision", "recall" and "score". The score is an
    F-score from 0 to 1, which is high when the found curves lie on the labels and also cover them.
    For vessels it is that of the traced centre-lines. For edges it is taken at the best threshold
    for all images together, which is known as ODS.

    Args:
        model: The `Model` to train. It is changed in place, so afterwards pass it to `save`.
        learning_rate: The highest learning rate of the schedule, above 0. By default 0.004 for a
            new network, 0.0005 for a shipped one, and 0.02 for a model that only adapts the
            classical detector.

    Raises:
        ValueError: During ``fit``, if the trainer has no ``max_steps``, training diverges, or a
            checkpoint to resume has other settings.

    Example:
        A small new network learns to find the middle of a bar, along row 16:

        >>> import torch
        >>> from lightning.pytorch import Trainer
        >>> import curvnet
        >>> from curvnet.training import Model, Settings, TrainingModule
        >>> mask = torch.zeros(32, 32, dtype=torch.bool)
        >>> mask[14:19] = True
        >>> image, targets = mask[None].float(), curvnet.losses.Targets.from_mask(mask)
        >>> loader = torch.utils.data.DataLoader([(image, targets)])
        >>> _ = torch.manual_seed(0)
        >>> model = Model(Settings(widths=(8, 16)))
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = Trainer(max_steps=40, logger=False, enable_checkpointing=False, **quiet)
        >>> trainer.fit(TrainingModule(model, learning_rate=0.02), loader)
        >>> q = model.eval()(image[None]).q[0, 0]  # each pixel's probability
        >>> q.mean(1).argmax().item()
        16
    """

    def __init__(self, model: Model, *, learning_rate: float | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"model is a {type(model).__name__}: pass a curvnet.training.Model")
        if learning_rate is not None:
            check_number("learning_rate", learning_rate, positive=True)
        if isinstance(model.front_end, ShippedFrontEnd):
            model.front_end.search_everywhere()  # It may learn what the cheap look passes over.
        self.model, self.learning_rate = model.train().requires_grad_(), learning_rate
        self._counts: list[metrics.EdgeCounts] = []

    def forward(self, image: Tensor) -> Estimate:
        return self.model(image)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.trainer.max_steps < 0:
            raise ValueError("the schedule needs a length: pass Trainer(max_steps=...)")
        return optimiser(self.model, self.learning_rate)

    def training_step(self, batch: Batch | tuple[Tensor, Targets]) -> Tensor:
        image, targets, spacing, levels = Batch(*batch)
        # The step alone decides the schedule, so a resumed run needs no more state.
        progress = self.global_step / self.trainer.max_steps
        # If someone else has set a scheduler, such as Lightning's rate finder, we leave it the
        # rate.
        if not self.trainer.lr_scheduler_configs:
            groups = self.trainer.optimizers[0].param_groups
            for group, peak in zip(
                groups, parameter_groups(self.model, self.learning_rate), strict=False
            ):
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

    def validation_step(self, batch: Batch | tuple[Tensor, Targets]) -> None:
        image, targets, spacing, _ = Batch(*batch)
        with fitted_to(self.model, spacing):
            estimate = self.model(image).to("cpu")
        image, *fields = (x.cpu().float() for x in (image, *targets))
        items = [Targets(*item) for item in zip(*fields, strict=True)]
        for k, (counts, found) in enumerate(scores.compare(self.model.task, estimate, items)):
            if len(self._counts) < LOGGED_PICTURES:
                self._show(len(self._counts), scores.picture(image[k], items[k], found))
            self._counts.append(counts)

    def on_validation_epoch_end(self) -> None:
        score, self._counts = metrics.ods(self._counts), []
        self.log("score", score.f, prog_bar=True, sync_dist=True)
        self.log_dict({"precision": score.precision, "recall": score.recall}, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curvnet"] = stamp(self.record()) | {"constants": constants_of(self.model)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.model.become_earlier_if_needed(checkpoint.get("state_dict", {}), "model.")
        check_unchanged(checkpoint.get("curvnet"), self.record())
        restore_constants(self.model, checkpoint["curvnet"].get("constants", {}))

    def record(self) -> dict[str, Any]:
        """The settings that must stay the same when a run resumes.

        The steps, devices and learning rate matter only to ``fit``, so validation may change them.
        """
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
