"""One run of ``curvnet train``: from two folders to a model file."""

import copy
import logging
import os
import socket
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from PIL import Image
from tqdm import tqdm

from curvnet.detectors.files import load, save
from curvnet.detectors.model import Model
from curvnet.detectors.settings import GENERAL, MAPPINGS
from curvnet.errors import FileError, check_choice, check_count, reading
from curvnet.io.atomic import atomic_output, check_suffix, check_writable
from curvnet.training.calibration import calibrate, score_of
from curvnet.training.config import subset
from curvnet.training.data import PairedFolders, whole_batches
from curvnet.training.module import TrainingModule
from curvnet.training.shipped import blend_and_retune
from curvnet.training.snapping import Guide
from curvnet.training.starts import from_settings, from_shipped, starts_from_shipped, with_defaults
from curvnet.tuning.run import POOR_SCORE

# Calibration scores whole images several times over, so it uses only this many.
CALIBRATION_IMAGES = 4

_DATA_KEYS = (
    *("task", "ignore", "within", "colour", "channel", "spacing", "swc_in_voxels", "snap"),
    *("patch", "batch", "augment", "validation", "validate_every", "seed"),
)


def train(
    images: Path,
    labels: Path,
    output: Path,
    config: Mapping[str, Any],
    *,
    device: torch.device,
    resume: bool = False,
) -> Model:
    """Train with the settings of `config.KEYS`, and save the model.

    The checkpoint and the logs go to a folder beside the output.
    """
    check_suffix(output, (".safetensors",))
    check_writable(output)
    checkpoint = output.with_name(f"{output.stem}-training") / "last.ckpt"
    if resume and not checkpoint.exists():
        raise FileError(f"{checkpoint}: no run to resume; check -o, or leave out --resume")
    saved = _read_checkpoint(checkpoint) if resume else None
    resumed = saved and saved.get("curvnet", {}).get("settings", {})
    shipped = starts_from_shipped(config, resumed)
    init = load(config["init"]) if "init" in config else None
    config = with_defaults(config, init, shipped)
    data = PairedFolders(images, labels, **subset(config, _DATA_KEYS))
    data.guide = Guide(config.get("init"), config.get("polarity"), str(device))
    with _quietly(), _over_loopback():
        trainer = _trainer(config, device, checkpoint)
        torch.manual_seed(data.seed)
        if shipped:
            model = from_shipped(config, init, data, resumed, device)
        else:
            model = from_settings(config, init, data, resumed)
        start = copy.deepcopy(model.state_dict())
        module = TrainingModule(model, learning_rate=config.get("learning_rate"))
        if saved is not None:
            _check_resumable(checkpoint, saved, trainer, module, data)
        else:
            checkpoint.unlink(missing_ok=True)
            _log_changes(data, trainer, checkpoint.parent)
        _announce(model, data, config["steps"], checkpoint.parent)
        try:
            trainer.fit(module, data, ckpt_path=checkpoint if resume else None, weights_only=True)
        except SystemExit:  # This is how Lightning ends after Ctrl-C.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    model = _final_model(model.cpu().eval(), start, data)
    save(model, output)
    return model


def _final_model(model: Model, start: Mapping[str, torch.Tensor], data: PairedFolders) -> Model:
    """The model to save, with its threshold set on training images.

    A trained mapping is kept only if it scores as well on the held-out images as the classical
    detector from which it started.
    """
    training, scored = data.split()
    batches = whole_batches(training[:CALIBRATION_IMAGES], model.channels)
    candidates = [model]
    if model.settings.front_end in MAPPINGS:
        candidates.append(Model(model.settings).eval())
    if model.settings.front_end == GENERAL:
        model = candidates[0] = blend_and_retune(model, start, training, scored)
    elif model.task == "vessels":
        for candidate in candidates:
            calibrate(candidate, batches)
    results = [(score_of(x, whole_batches(scored, model.channels)), x) for x in candidates]
    (f, precision, recall, _), best = max(results, key=lambda result: result[0].f)
    if best is not model:
        tqdm.write("The classical detector scores better than the trained mapping, so it is kept")
    tqdm.write(f"final: precision {precision:.3f}, recall {recall:.3f}, score {f:.3f}")
    if f < POOR_SCORE and model.settings.front_end == GENERAL:
        tqdm.write(
            "That score is low. If the labels are rough, give --snap 8. If the vessels show only "
            "in colour, or are unlike tubes, give --front-end unet"
        )
    return best


def _log_changes(data: PairedFolders, trainer: Trainer, folder: Path) -> None:
    if data.changes is None:
        return
    folder.mkdir(exist_ok=True)
    logger: Any = trainer.logger
    for k, picture in enumerate(data.changes.pictures):
        logger.experiment.add_image(f"snapped/{k}", picture, 0)
    with atomic_output(path := folder / "snapped.png") as temporary:
        pixels = (255 * data.changes.pictures[0]).byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(temporary, "PNG")
    tqdm.write(f"{data.changes.line}; {path} shows them before in green, and after in magenta")


def _trainer(config: Mapping[str, Any], device: torch.device, checkpoint: Path) -> Trainer:
    devices = check_count("devices", config.get("devices", 1), 1)
    precision = check_choice(
        "precision", config.get("precision", "float32"), ("float32", "bfloat16")
    )
    first = device.index or 0
    # Spawning works on every system, and however this process itself was started.
    distributed = DDPStrategy(start_method="spawn", find_unused_parameters=True)
    return Trainer(
        accelerator=device.type,
        devices=list(range(first, first + devices)) if device.type == "cuda" else devices,
        strategy=distributed if devices > 1 else "auto",
        plugins=[LightningEnvironment()],
        precision="32-true" if precision == "float32" else "bf16-mixed",
        max_steps=config["steps"],
        logger=TensorBoardLogger(checkpoint.parent, "", version="", default_hp_metric=False),
        log_every_n_steps=min(10, config["validate_every"]),
        callbacks=[_Progress(checkpoint)],
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


class _Progress(Callback):
    """One bar for the whole run. After each validation: a checkpoint, and a line with the score."""

    def __init__(self, checkpoint: Path) -> None:
        self.checkpoint = checkpoint

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.world_size > 1:  # A spawned process starts with its own filters.
            _silence()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.start = trainer.global_step
        hidden = None if trainer.is_global_zero else True  # None shows it only on a terminal.
        self.bar = tqdm(
            initial=trainer.global_step, total=trainer.max_steps, disable=hidden, leave=False
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == self.start:  # A resumed run first ends the epoch that was saved.
            return
        # Every process must take part in saving, and only the first writes.
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            return
        self.checkpoint.parent.mkdir(exist_ok=True)
        with atomic_output(self.checkpoint) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)
        names = "loss", "precision", "recall", "score"
        figures = ", ".join(f"{name} {trainer.callback_metrics[name]:.3f}" for name in names)
        tqdm.write(f"step {trainer.global_step}: {figures}")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()


def _read_checkpoint(path: Path) -> dict[str, Any]:
    with reading(path, "a checkpoint"):
        return dict(torch.load(path, "cpu", weights_only=True))


def _check_resumable(
    path: Path, saved: dict[str, Any], trainer: Trainer, module: TrainingModule, data: PairedFolders
) -> None:
    """Fail early if the checkpoint is of another run.

    Lightning would make the same checks, but in other processes, and without naming the file.
    """
    module.trainer = trainer
    try:
        module.on_load_checkpoint(saved)
        data.load_state_dict(saved.get(type(data).__qualname__, {}))
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error


def _announce(model: Model, data: PairedFolders, steps: int, folder: Path) -> None:
    settings, (training, scored) = model.settings, data.split()
    name = "the shipped network" if settings.front_end == GENERAL else settings.front_end
    what = f"{settings.polarity} vessels" if model.task == "vessels" else "edges"
    if any(x is y for x in training for y in scored):
        held = "training images"
    else:
        held = (
            "a held-out strip of each"
            if len(training) == len(data.examples)
            else f"{len(scored)} more"
        )
    tqdm.write(
        f"Training {name} for {steps} steps on {what} in {len(training)} "
        f"{model.dimensions}D images, scored on {held}; logs in {folder}"
    )


_LOGGERS = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]


def _silence() -> None:
    """Hide Lightning's advice, which is meant for programmers and not for the command's users."""
    warnings.filterwarnings("ignore", module=r"lightning\.")
    for logger in _LOGGERS:
        logger.setLevel(logging.ERROR)


@contextmanager
def _quietly() -> Iterator[None]:
    levels = [logger.level for logger in _LOGGERS]
    with warnings.catch_warnings():
        _silence()
        try:
            yield
        finally:
            for logger, level in zip(_LOGGERS, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _over_loopback() -> Iterator[None]:
    """Make the training processes talk over the loopback interface.

    They all run on one machine, but Gloo, torch's backend for that, would use its network address.
    """
    before = dict(os.environ)
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    try:
        yield
    finally:  # This also removes the port and the thread count that Lightning has set.
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
