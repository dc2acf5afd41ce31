"""The Lightning data module for a folder of images and a folder of labels."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule

from curvnet.detectors.settings import GENERAL, MAPPINGS, Settings
from curvnet.errors import FileError, PathLike, check_choice, check_count, check_number
from curvnet.labels.example import Example, on_curves
from curvnet.labels.polarity import polarity_of
from curvnet.labels.reading import Reader, paired
from curvnet.labels.targets import Targets
from curvnet.training.batches import Batch, whole_levels
from curvnet.training.checkpoints import check_unchanged, stamp
from curvnet.training.patches import SMALLEST_PATCH, Patches
from curvnet.training.shipped import pyramid_examples
from curvnet.training.snapping import Changes, Guide, snap_all

# A patch's side and the number of patches in a batch, by dimensions. A mapping, which only adapts
# the classical detector, needs less of a pixel's surroundings than a network does.
NETWORK_BATCH = {2: (96, 8), 3: (40, 4)}
MAPPING_BATCH = {2: (64, 4), 3: (24, 2)}
# With fewer images than this, a strip of each is held out in place of whole ones.
FEW_IMAGES = 5
# Validation looks at no more than this many pixels along an axis.
LARGEST_SCORED_SIDE = {2: 1024, 3: 128}


class PairedFolders(LightningDataModule):
    """Training data from a folder of images and a folder of their labels.

    This is a Lightning data module, to be passed to ``Trainer.fit`` with a `TrainingModule`. Files
    are paired by name or number, so ``21_training.tif`` goes with ``21_manual1.gif``. They are read
    on first use, and then held in memory. Each training step sees a batch of patches: small squares
    or cubes that are cut from the images at random, mostly where there are labels. A part of the
    data is held out of training, and the model is scored on it.

    Args:
        images: A folder of pictures or scans, which are all 2D or all 3D.
        labels: A folder with a label for each image, white on black. For vessels it is a mask of
            the filled vessels, or an SWC file. For edges it is a map of thin outlines.
        task: "vessels" or "edges".
        ignore: A folder of masks of the pixels that do not count, or one mask for all images.
        within: The same for the pixels that do count, such as a field of view. By default all do.
        colour: For vessels, keep the three colours if every image has them. Otherwise use grey.
        channel: For vessels, the one channel to read, from 0.
        spacing: For vessels, the size of a voxel in array order, (y, x) or (z, y, x). By default
            the files'.
        swc_in_voxels: The SWC files hold voxel indices from 0. Otherwise they are in the
            coordinates that each scan's file defines.
        snap: For rough labels of vessels: first move them onto the images' own centre-lines, by at
            most this many voxels. The files are not changed.
        patch: The side of a patch in voxels, at least 16. By default 96 in 2D and 40 in 3D, or 64
            and 24 for a model that only adapts the classical detector.
        batch: The number of patches in each step of each process. By default 8 in 2D and 4 in 3D,
            or half of that for a model that only adapts the classical detector.
        augment: Flip the patches at random, swap axes of equal spacing, and vary the contrast.
        validation: The share of the images that is held out, from 0 to 0.5. With fewer than five
            images, a strip of each is held out. With 0, up to five training images are scored.
        validate_every: The number of steps from one score to the next, which is Lightning's epoch.
        seed: The seed of the random patches. The same seed gives the same batches.

    Raises:
        ValueError: If an argument is out of range, or `channel`, `spacing` or `snap` is given for
            edges. On first use, also if a file cannot be read, has no partner or does not fit its
            image, or if nothing is labelled. One error names all such files.

    Example:
        >>> from pathlib import Path
        >>> import numpy as np
        >>> from curvnet.training import PairedFolders
        >>> mask = np.zeros((48, 64), bool)
        >>> mask[20:25] = True
        >>> for folder, array in (("images", 1.0 - mask), ("masks", mask)):
        ...     Path(folder).mkdir()
        ...     np.save(f"{folder}/01.npy", array)
        >>> data = PairedFolders("images", "masks", patch=32)
        >>> data.settings().polarity  # the labelled bar is darker than its background
        'dark'
    """

    def __init__(
        self,
        images: PathLike,
        labels: PathLike,
        *,
        task: str = "vessels",
        ignore: PathLike | None = None,
        within: PathLike | None = None,
        colour: bool = True,
        channel: int | None = None,
        spacing: Sequence[float] | None = None,
        swc_in_voxels: bool = False,
        snap: float | None = None,
        patch: int | None = None,
        batch: int | None = None,
        augment: bool = True,
        validation: float = 0.2,
        validate_every: int = 250,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("task", task, ("vessels", "edges"))
        if task == "edges" and (channel is not None or spacing is not None):
            raise ValueError("edges are found in whole pictures: leave out channel and spacing")
        if task == "edges" and snap is not None:
            raise ValueError("snap moves labels onto the axes of vessels: leave it out for edges")
        self.snap = None if snap is None else check_number("snap", snap, positive=True)
        self.guide = Guide()
        if not 0 <= validation <= 0.5:
            raise ValueError(f"validation is {validation}: pass a share from 0 to 0.5")
        xyz = None if spacing is None else tuple(spacing)[::-1]
        self._reader = Reader(task, colour, channel, xyz, swc_in_voxels)
        self._folders = images, labels, ignore, within
        self.patch = None if patch is None else check_count("patch", patch, SMALLEST_PATCH)
        self.batch = None if batch is None else check_count("batch", batch, 1)
        self.augment, self.validation = augment, validation
        self.validate_every = check_count("validate_every", validate_every, 1)
        self.seed = check_count("seed", seed, 0)

    @property
    def examples(self) -> list[Example]:
        """The images with their targets, read on first use. One error names all faulty files."""
        return self._read[0]

    @property
    def changes(self) -> Changes | None:
        """What `snap` did to the labels."""
        return self._read[1]

    def settings(self, **given: Any) -> Settings:
        """Make the `Settings` for a new model that suits this data.

        The task, the number of dimensions and the number of channels are those of the data. For
        vessels, the polarity says whether the labelled ones are brighter or darker than their
        surroundings. This reads the files, if they have not been read yet.

        Args:
            **given: Any fields of `Settings`, such as ``widths=(8, 16)``. They take precedence over
                what is found in the data.

        Returns:
            The `Settings`, to be passed to `Model`.

        Raises:
            ValueError: If the files cannot be read or paired, or nothing is labelled.

        Example:
            >>> from pathlib import Path
            >>> import numpy as np
            >>> from curvnet.training import PairedFolders
            >>> tube = np.zeros((20, 20, 40), bool)
            >>> tube[9:12, 9:12] = True
            >>> for folder, array in (("images", 100.0 * tube), ("masks", tube)):
            ...     Path(folder).mkdir()
            ...     np.save(f"{folder}/01.npy", array)
            >>> settings = PairedFolders("images", "masks").settings(widths=(8, 16))
            >>> settings.dimensions, settings.channels, settings.polarity, settings.widths
            (3, 1, 'bright', (8, 16))
        """
        image, task = self.examples[0].image, self._reader.task
        found: dict[str, Any] = {"task": task, "dimensions": image.ndim - 1, "channels": len(image)}
        if task == "vessels" and "polarity" not in given:
            found["polarity"] = polarity_of(self.examples)
        return Settings(**found | given)

    def split(self) -> tuple[list[Example], list[Example]]:
        """The examples to train on, and those to score."""
        examples = self.examples
        if not self.validation:
            return examples, examples[:FEW_IMAGES]
        if len(examples) < FEW_IMAGES:
            training, held = zip(*(_cut_strip(x, self.validation) for x in examples), strict=True)
            return list(training), list(held)
        count = max(1, round(self.validation * len(examples)))
        chosen = {int((k + 0.5) * len(examples) / count) for k in range(count)}
        training_part = [x for k, x in enumerate(examples) if k not in chosen]
        return training_part, [examples[k] for k in sorted(chosen)]

    def check_suits(self, settings: Settings) -> None:
        """Fail if a model with these settings cannot learn from the data."""
        image, task = self.examples[0].image, self._reader.task
        if (settings.task, settings.dimensions) != (task, image.ndim - 1):
            raise ValueError(
                f"the model finds {settings.task} in {settings.dimensions}D, but the data show "
                f"{task} in {image.ndim - 1}D: choose another model"
            )
        if task == "vessels" and settings.channels not in (1, len(image)):
            raise ValueError("the model needs colour, but the images are grey: choose another")

    def train_dataloader(self) -> "_Loader":
        trainer: Any = self.trainer
        model, examples = trainer.lightning_module.model, self.split()[0]
        self.check_suits(model.settings)
        if model.channels == 3:
            examples = [
                x if len(x.image) == 3 else replace(x, image=x.image.expand(3, -1, -1))
                for x in examples
            ]
        mapping = model.settings.front_end in MAPPINGS
        edge, count = (MAPPING_BATCH if mapping else NETWORK_BATCH)[model.dimensions]
        more: dict[str, Any] = {"augment": self.augment}
        if mapping:
            more["levels"] = [whole_levels(model, x.image, x.stretch) for x in examples]
        elif model.settings.front_end == GENERAL:
            examples, more["levels"], more["shares"] = pyramid_examples(model, examples)
        patches = Patches(examples, self.patch or edge, **more)

        def epoch() -> Iterator[Batch]:
            start, each = trainer.global_step, trainer.accumulate_grad_batches
            stop = min(start + self.validate_every, trainer.max_steps)
            for index in range(start * each, stop * each):
                rng = np.random.default_rng([self.seed, trainer.global_rank, index])
                yield patches.batch(self.batch or count, rng)

        return _Loader(epoch)

    def val_dataloader(self) -> "_Loader":
        """Every process scores every held-out image, so there may be more processes than images."""
        trainer: Any = self.trainer
        channels = trainer.lightning_module.model.channels
        return _Loader(whole_batches(self.split()[1], channels).__iter__)

    def state_dict(self) -> dict[str, Any]:
        return stamp(self._record)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_unchanged(state_dict, self._record)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the images. Other processes read the files, as shared memory is often small."""
        return {key: value for key, value in vars(self).items() if key != "_read"}

    @cached_property
    def _read(self) -> tuple[list[Example], Changes | None, int]:
        """The examples, what snapping changed, and a checksum by which a resume notices new data.

        The checksum is taken before snapping, whose result may differ in the last bits between
        runs.
        """
        examples, changes, checksum = self._reader.read_alike(paired(*self._folders)), None, 0
        if not any(on_curves(x.targets).any() for x in examples):
            labels = self._folders[1]
            raise FileError(f"{labels}: nothing is labelled in the pixels that count; check them")
        for x in examples:
            for array in (x.image, x.targets.presence, x.targets.weight, np.array(x.stretch)):
                checksum = zlib.crc32(np.asarray(array).tobytes(), checksum)
        if self.snap is not None:
            examples, changes = snap_all(examples, self.snap, self.guide)
        return examples, changes, checksum

    @property
    def _record(self) -> dict[str, Any]:
        names = "patch", "batch", "augment", "validation", "seed", "snap"
        return {"the data's checksum": self._read[2]} | {x: getattr(self, x) for x in names}


class _Loader:
    """Yields batches that are cut in the training process, which costs little beside a step."""

    def __init__(self, batches: Callable[[], Iterator[Batch]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()


def whole_batches(examples: Sequence[Example], channels: int) -> list[Batch]:
    """A batch of one for each example, for scoring a model that takes this many channels."""
    return [
        Batch(
            (x.image.expand(3, -1, -1) if channels == 3 else x.image)[None],
            Targets(*(field[None].float() for field in x.targets)),
            x.stretch,
        )
        for x in map(_central_crop, examples)
    ]


def _cut_strip(example: Example, share: float) -> tuple[Example, Example]:
    """Cut the image in two across its longest axis. The second part holds `share` of the labels."""
    shape = example.image.shape[1:]
    axis = int(np.argmax(shape))
    if shape[axis] < 2 * SMALLEST_PATCH:
        return example, example
    places = on_curves(example.targets).nonzero()[:, axis].numpy()
    cut = np.quantile(places if len(places) else [0, shape[axis]], 1 - share)
    cut = int(np.clip(cut, SMALLEST_PATCH, shape[axis] - SMALLEST_PATCH))
    before = [slice(None)] * axis
    return example.crop([*before, slice(cut)]), example.crop([*before, slice(cut, None)])


def _central_crop(example: Example) -> Example:
    """The image, or of a large one the part around the middle of its structure."""
    shape, sites = np.array(example.image.shape[1:]), on_curves(example.targets).nonzero().numpy()
    edge = LARGEST_SCORED_SIDE[len(shape)]
    middle = sites[abs(sites - np.median(sites, 0)).sum(1).argmin()] if len(sites) else shape // 2
    start = (middle - edge // 2).clip(0, (shape - edge).clip(0))
    return example.crop(list(map(slice, start, start + edge)))
