import itertools

import numpy as np
import pytest
import tifffile
from PIL import Image

from curvnet.errors import FileError
from curvnet.io.volumes import read_scan


def save(folder, volume, pattern, counts=(1, 2), others=(1,)):
    """The slice z of stack k and j holds the volume's, plus 1000 k and 10000 j."""
    cells = itertools.product(counts, others, enumerate(volume))
    for n, (k, j, (z, plane)) in enumerate(cells):
        name = pattern.format(z=z, k=k, j=j, n=n, depth=0.37 * z)
        tifffile.imwrite(folder / name, plane + 1000 * k + 10_000 * (j - 1))


def holds(folder, values, **flags):
    return np.array_equal(read_scan(folder, **flags).data, values)


@pytest.mark.parametrize(
    "pattern",
    [
        "r01c01f01p{z:02}-ch{k}sk1fk1fl1.tiff",
        "C57_z{z}_ch{k}.tif",
        "C57_z{z}_c{k}.tif",
        "s_C00{k}Z00{z}.tif",
        "Cycle00001_Ch{k}_00000{z}.tif",
        "stack_w{k}_{z}.tif",
        "{z}_{k}.tif",
        "{n}_z{z}_ch{k}.tif",
        "img{n:03}_w{k}.tif",
        "z{depth:.2f}_ch{k}.tif",
    ],
)
def test_a_second_counter_may_be_the_channel(tmp_path, volume, pattern):
    save(tmp_path, volume, pattern)
    with pytest.raises(FileError, match="--channel"):
        read_scan(tmp_path, spacing=(1, 1, 2))
    assert holds(tmp_path, volume + 2000, channel=1)


@pytest.mark.parametrize(
    ("pattern", "title"),
    [
        ("img_channel000_position00{k}_time000000000_z{z:03}.tif", "position002"),
        ("Series00{k}_z{z:02}_ch00.tif", "Series002"),
        ("r01c0{k}f01p{z:02}-ch1sk1fk1fl1.tiff", "c02"),
        ("C5{k}_z{z}.tif", "C52"),
        ("z{z}_m{k}.tif", "m2"),
        ("tile{k}_{z}.tif", "tile2"),
        ("{n}_xy{k}_z{z}.tif", "xy2"),
        ("a_{k}_{z}.tif", "a_2_#.tif"),
        ("slice{k}_{z}.tif", "slice2_#.tif"),
        ("z{z}_section{k}.tif", "section2"),
        ("{k}.{z}.tif", "2.#.tif"),
    ],
)
def test_places_are_series(tmp_path, volume, pattern, title):
    save(tmp_path, volume, pattern)
    with pytest.raises(FileError, match=f"1 = {title}.*--series"):
        read_scan(tmp_path, spacing=(1, 1, 2))
    assert holds(tmp_path, volume + 2000, series=1) and holds(tmp_path, volume + 2000, series=title)
    assert read_scan(tmp_path, series="all").data.shape == (10, 6, 7)


def test_a_counter_that_alternates_beside_a_running_number_is_no_slice(tmp_path, volume):
    for n, (plane, k) in enumerate(itertools.product(volume, (1, 2))):
        tifffile.imwrite(tmp_path / f"img{n:03}_w{k}.tif", plane + 1000 * k)
    with pytest.raises(FileError, match="--channel"):
        read_scan(tmp_path)
    assert holds(tmp_path, volume + 2000, channel=1)


def test_three_counters_need_two_flags(tmp_path, volume):
    save(tmp_path, volume, "r01c0{j}f01p{z}-ch{k}.tif", others=(1, 2))
    for flags, missing in (({"channel": 0}, "--series"), ({"series": 0}, "--channel")):
        with pytest.raises(FileError, match=missing):
            read_scan(tmp_path, **flags)
    assert holds(tmp_path, volume + 11_000, channel=0, series="c02")


def test_time_and_channel_by_their_initials(tmp_path, volume):
    save(tmp_path, volume, "t{j}_c{k}_{z}.tif", others=(1, 2, 3))
    assert holds(tmp_path, volume + 22_000, channel=1, time=2)


def test_unlabelled_counters_can_be_read_either_way(tmp_path, volume):
    save(tmp_path, volume, "a_{z}_{k}.tif")
    with pytest.raises(FileError, match="--series"):
        read_scan(tmp_path, time=1)  # Five times of two slices, or two times of five?
    assert holds(tmp_path, [volume[3] + 1000, volume[3] + 2000], series="a_3_#.tif")


def test_stacks_of_unequal_depth_are_not_joined(tmp_path, volume):
    save(tmp_path, volume, "a_{k}_{z}.tif", counts=(1,))
    save(tmp_path, volume[:1], "a_{k}_{z}.tif", counts=(2, 3, 4))
    with pytest.raises(FileError, match="--series"):
        read_scan(tmp_path)
    assert holds(tmp_path, volume + 1000, series="a_1_#.tif")


def test_a_series_within_one_of_two_kinds_of_name(tmp_path, volume):
    save(tmp_path, volume, "A0{k}_z{z}.tif")
    save(tmp_path, volume + 1, "B0{k}_z{z}.tif")
    with pytest.raises(FileError, match=r"1\.0 = B01, 1\.1 = B02"):
        read_scan(tmp_path, series=1)
    for name in ("1.1", "B02", "B02_z#.tif"):
        assert holds(tmp_path, volume + 2001, series=name)


def test_a_channel_of_colour_slices_is_a_colour(tmp_path):
    for k, z in itertools.product(range(2), range(3)):
        Image.new("RGB", (4, 3), (10 + k, 20 + k, z)).save(tmp_path / f"m{k}_z{z}.png")
    with pytest.raises(FileError, match="--series"):
        read_scan(tmp_path, channel=1)
    assert (read_scan(tmp_path, channel=1, series=1).data == 21).all()
    (tmp_path / "plain").mkdir()
    for z in range(3):
        (tmp_path / f"m0_z{z}.png").rename(tmp_path / f"plain/c{z}.png")
    assert read_scan(tmp_path / "plain", channel=2).data[:, 0, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("pattern", "flag"),
    [("a_ch{z}.tif", "channel"), ("a_t{z}_z000.tif", "time"), ("s{z}_z00.tif", "series")],
)
def test_a_lone_counter_that_is_known_not_to_count_slices(tmp_path, volume, pattern, flag):
    save(tmp_path, volume, pattern, counts=(0,))
    with pytest.raises(FileError, match=f"--{flag}"):
        read_scan(tmp_path)
    assert holds(tmp_path, volume[3], **{flag: 3})
    assert holds(tmp_path, volume, spacing=(1, 1, 2))


def test_pictures_of_positions_and_channels_are_no_stack(tmp_path, volume):
    save(tmp_path, volume, "img_channel00{k}_position00{z}_time000_z000.tif")
    with pytest.raises(FileError, match="5 series"):
        read_scan(tmp_path, channel=0, spacing=(1, 1, 2))
    assert holds(tmp_path, volume[2] + 1000, channel=0, series=2)
    assert holds(tmp_path, volume + 1000, channel=0, series="all")


@pytest.mark.parametrize(
    "names",
    [
        [f"C57_{z}" for z in range(12)],
        [f"c{z}" for z in range(12)],
        [f"t{z:03}" for z in range(12)],
        [f"z_series_{z}" for z in range(12)],
        [f"Z1_sample{z}" for z in range(12)],
        [f"{z / 4}" for z in range(12)],
        [f"z{z / 3:.1f}um" for z in range(12)],
        [f"img{z}_z{20 - z / 2}" for z in range(12)],
        [f"img_{z}_12-{z // 3:02}-{z % 3 * 20:02}" for z in range(12)],
        [f"12-{23 * z // 60:02}-{23 * z % 60:02}" for z in range(12)],
        [f"block{z // 6}_{z:03}" for z in range(12)],
        list("abcdefghijkl"),
    ],
    ids=lambda names: names[-1],
)
def test_numbers_that_only_follow_the_slices_leave_one_stack(tmp_path, names):
    for z, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((3, 4), z, np.uint8))
    assert read_scan(tmp_path).data[:, 0, 0].tolist() == list(range(12))


def test_a_gap_in_the_chosen_series_is_named(tmp_path, volume):
    save(tmp_path, volume, "s{k}_z{z}.tif")
    (tmp_path / "s2_z2.tif").unlink()
    assert holds(tmp_path, volume + 1000, series="s1")
    with pytest.raises(FileError, match="missing between s2_z1"):
        read_scan(tmp_path, series="s2")
