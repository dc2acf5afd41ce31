import itertools

import numpy as np
import pytest
import torch
from PIL import Image

from curvnet.errors import FileError
from curvnet.graph.graph import Graph
from curvnet.io.geometry import Geometry
from curvnet.io.volumes import write_scan
from curvnet.labels.example import Example, on_curves
from curvnet.labels.targets import Targets
from curvnet.training import PairedFolders
from curvnet.training.patches import Patches, turned


def segment(ends, shape):
    graph = Graph.from_edges(torch.tensor(np.array(ends)), torch.tensor([[0, 1]]))
    return Targets.from_graph(graph, shape)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(True, False, False), (False, True, True)])
def test_turned_targets_are_those_of_the_turned_line(order, flips):
    shape, ends = np.array([10, 12, 14]), np.array([[1.2, 2.1, 0.7], [8.3, 9.6, 12.4]])
    before = segment(ends, shape)
    image, after = turned(before.presence, before, order, flips)
    shape, ends = shape[list(order)], ends[:, list(order)]
    wanted = segment(np.where(flips, shape - 1 - ends, ends), shape)
    near = wanted.presence[0] > 0
    assert torch.allclose(image, wanted.presence, atol=1e-5)
    assert torch.allclose(after.offset[:, near], wanted.offset[:, near], atol=1e-5)
    assert torch.allclose(after.tangent[:, near], wanted.tangent[:, near], atol=1e-5)


def example(ends, shape, spacing=(1.0, 1.0)):
    graph = Graph.from_edges(torch.tensor(np.multiply(ends, spacing)), torch.tensor([[0, 1]]))
    return Example("", segment(ends, shape).presence, spacing, graph, np.zeros(shape, bool))


def test_patches_favour_a_small_structure():
    patches = Patches([example([[90.0, 90], [90, 95]], (300, 300))], 16)
    presence = patches.batch(60, np.random.default_rng(0)).targets.presence
    assert 0.5 < presence.flatten(1).amax(1).mean() < 0.9


def test_the_padding_of_a_small_image_does_not_count():
    examples = [example([[2.0, 1], [2, 5]], shape) for shape in ((6, 9), (40, 40))]
    image, targets, *_ = Patches(examples, 32).batch(12, np.random.default_rng(0))
    assert image.shape == (12, 1, 32, 32)
    assert set(targets.weight.sum((1, 2, 3)).tolist()) == {6 * 9, 32 * 32}


def test_axes_of_unequal_spacing_are_never_swapped_nor_spacings_mixed():
    along_y = example([[0.0, 8], [15, 8]], (16, 16), (3.0, 1.0))
    along_x = example([[8.0, 0], [8, 15]], (16, 16), (1.0, 3.0))
    for seed in range(6):
        batch = Patches([along_y, along_x], 16).batch(5, np.random.default_rng(seed))
        assert not batch.targets.tangent[:, batch.spacing.index(1.0)].any()


@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_the_polarity_is_found(folders, polarity):
    settings = PairedFolders(*folders(dark=polarity == "dark")).settings()
    assert (settings.polarity, settings.dimensions, settings.channels) == (polarity, 2, 1)


def test_a_strip_of_a_single_image_is_held_out(folders):
    data = PairedFolders(*folders([(48, 96)]))
    (training,), (held,) = data.split()
    assert torch.equal(torch.cat([training.image, held.image], 2), data.examples[0].image)
    assert on_curves(held.targets).any()


def test_whole_images_are_held_out_of_many(folders):
    training, held = PairedFolders(*folders([(32, 32)] * 10)).split()
    assert len(held) == 2 and len({x.name for x in training + held}) == len(training + held) == 10


def test_a_folder_of_masks_ignores_or_counts(folders):
    images, labels = folders()
    (images.parent / "view").mkdir()
    left = np.arange(48) < np.full((48, 1), 30)
    for k in range(2):
        Image.fromarray(left).save(images.parent / "view" / f"{k}.png")
    for option, counted in (("within", left), ("ignore", ~left)):
        data = PairedFolders(images, labels, **{option: images.parent / "view"})
        assert np.array_equal(data.examples[1].targets.weight[0], counted)


def test_every_file_at_fault_is_named(folders):
    images, labels = folders([(32, 32)] * 4)
    Image.new("L", (31, 32)).save(labels / "0_mask.png")
    (images / "1_scan.png").write_text("no picture")
    Image.fromarray(~np.array(Image.open(labels / "3_mask.png"))).save(labels / "3_mask.png")
    with pytest.raises(FileError, match=r"0_mask.*31 x 32.*1_scan.*3_mask.*white on black"):
        PairedFolders(images, labels).settings()
    (labels / "0_mask.png").rename(labels / "7_mask.png")
    with pytest.raises(FileError, match=r"no single label for 0_scan.*image for 7_mask"):
        PairedFolders(images, labels).settings()


def test_filled_regions_are_no_boundaries(folders):
    images, labels = folders([(48, 48)])
    Image.fromarray(np.pad(np.ones((28, 28), bool), 10)).save(labels / "0_mask.png")
    with pytest.raises(FileError, match="filled regions"):
        PairedFolders(images, labels, task="edges").settings()


@pytest.fixture
def scan(tmp_path):
    """A NIfTI file whose x runs backwards from 100, with slices 2 mm apart and pixels of 0.5."""
    backwards = ((-1, 0, 0), (0, 1, 0), (0, 0, 1))
    geometry = Geometry((8, 12, 20), (2, 0.5, 0.5), (100, 50, 10), backwards, "RAS", "mm")
    (tmp_path / "images").mkdir(), (tmp_path / "labels").mkdir()
    volume = np.zeros(geometry.shape, np.float32)
    volume[3, 4, 2:17], volume[0, 0, 0] = 1, np.nan
    write_scan(tmp_path / "images" / "a.nii.gz", volume, geometry)
    return tmp_path / "images", tmp_path / "labels"


def test_an_swc_file_is_read_in_the_world_frame_of_its_scan(scan):
    (scan[1] / "a.swc").write_text("1 0 99 52 16 1 -1\n2 0 92 52 16 1 1\n")
    (found,) = PairedFolders(*scan).examples
    image, targets = found.image, found.targets
    assert found.stretch == (4, 1, 1)
    assert torch.equal(on_curves(targets), image[0] > 0)
    assert targets.radius[0, 3, 4, 9] == 2 and targets.weight[0, 0, 0, 0] == 0


def test_an_swc_file_in_voxels_needs_saying_so(scan):
    (scan[1] / "a.swc").write_text("1 0 2 4 3 1 -1\n2 0 16 4 3 1 1\n")
    with pytest.raises(FileError, match=r"2 of 2 points lie outside a\.nii\.gz.*swc_in_voxels"):
        PairedFolders(*scan).settings()
    (found,) = PairedFolders(*scan, swc_in_voxels=True).examples
    assert torch.equal(on_curves(found.targets), found.image[0] > 0)


def test_a_mask_that_is_flipped_against_its_scan_is_refused(scan):
    geometry = Geometry((8, 12, 20), (2, 0.5, 0.5), (90.5, 50, 10), frame="RAS", unit="mm")
    write_scan(scan[1] / "a.nii.gz", np.zeros(geometry.shape, bool), geometry)
    with pytest.raises(FileError, match="lies elsewhere"):
        PairedFolders(*scan).settings()
