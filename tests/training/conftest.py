import numpy as np
import pytest
from lightning.pytorch import Trainer
from PIL import Image

from curvnet import synthetic


@pytest.fixture
def folders(tmp_path):
    """Write generated 2D trees and their masks, and give the two folders."""

    def write(shapes=((48, 48),) * 2, dark=False):
        images, labels = tmp_path / "images", tmp_path / "labels"
        images.mkdir(), labels.mkdir()
        for k, shape in enumerate(shapes):
            sample = synthetic.vessel_tree(shape, seed=k)
            grey = (50 + 150 * sample.image[0].numpy()).clip(0, 255).astype(np.uint8)
            Image.fromarray(255 - grey if dark else grey).save(images / f"{k}_scan.png")
            Image.fromarray(sample.mask[0].numpy()).save(labels / f"{k}_mask.png")
        return images, labels

    return write


@pytest.fixture
def trainer(tmp_path):
    def make(steps, **options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        plain = {"enable_model_summary": False, "num_sanity_val_steps": 0, "accelerator": "cpu"}
        return Trainer(max_steps=steps, default_root_dir=tmp_path, **quiet | plain | options)

    return make
