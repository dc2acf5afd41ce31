from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from PIL import Image
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from curvnet import Graph, synthetic

SHAPE = (24, 40, 44)
# A fork, as z, y, x, with its junction first.
FORK = np.array([[12.0, 20, 22], [12, 20, 4], [8, 8, 38], [17, 33, 37]])


def fork(spacing=(1, 1, 1)):
    graph = Graph.from_edges(torch.tensor(FORK), torch.tensor([[0, 1], [0, 2], [0, 3]]), 1.8)
    shape = [round(n / step) for n, step in zip(SHAPE, spacing, strict=True)]
    return synthetic.draw(graph, shape, spacing)[0].numpy()


def distance_to_fork(points, corners):
    axes = np.concatenate([np.linspace(corners[0], end, 200) for end in corners[1:]])
    return np.median(KDTree(axes).query(points)[0])


def swc(path):
    return np.loadtxt(path)[:, 2:5]


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def test_ras_and_lps_files_of_one_anatomy_agree_in_the_patient(run):
    affine = np.eye(4)
    affine[:3, 3] = 10, -70, 5
    nibabel.save(nibabel.Nifti1Image(fork().T, affine), "ras.nii.gz")
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage("ras.nii.gz"), "LPS"), "lps.mha")
    lines = run("vessels ras.nii.gz lps.mha -o out").stdout.splitlines()
    assert "frame: RAS, unit: mm" in lines[0] and "frame: LPS, unit: mm" in lines[1]
    corners = FORK[:, ::-1] + affine[:3, 3]
    assert distance_to_fork(swc("out/ras.swc"), corners) < 0.3
    assert distance_to_fork(swc("out/lps.swc"), corners * [-1, -1, 1]) < 0.3


def test_every_output_of_a_tilted_anisotropic_scan_is_in_the_world(run, monkeypatch):
    turn, origin = Rotation.from_euler("xz", [25, 40], degrees=True).as_matrix(), [100, -50, 7]
    affine = nibabel.affines.from_matvec(turn * [0.8, 1, 1.5], origin)
    nibabel.save(nibabel.Nifti1Image(fork((1.5, 1, 0.8)).T, affine), "scan.nii")
    shown = []
    monkeypatch.setattr("curvnet.plot.html_view", lambda graph, **_: shown.append(graph) or "")
    run(
        "vessels scan.nii -o t.swc -o t.vtp -o t.graphml -o t.html -o mask.nii --mask "
        "--branches b.csv --junctions j.csv"
    )
    corners, mask = FORK[:, ::-1] @ turn.T + origin, nibabel.load("mask.nii")
    assert distance_to_fork(swc("t.swc"), corners) < 0.3
    assert distance_to_fork(shown[0].points.flip(1).numpy(), corners) < 0.3
    voxels = nibabel.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    assert distance_to_fork(voxels, corners) < 0.8
    junctions, branches = table("j.csv"), table("b.csv")
    assert [junctions[axis][0] for axis in "xyz"] == pytest.approx(corners[0], abs=2)
    length = np.linalg.norm(corners[1:] - corners[0], axis=1).sum()
    assert branches["length"].sum() == pytest.approx(length, rel=0.15)
    starts = np.column_stack([branches[f"start_{axis}"] for axis in "xyz"])
    # A tube's round cap reaches 1.8 beyond its corner, and a noise-free tip two voxels further.
    assert KDTree(corners).query(starts)[0].max() < 1.8 + 2 * 1.5


def test_slice_10_comes_after_slice_2(run, refused):
    Path("stack").mkdir()
    for number, plane in enumerate(fork(), 1):
        tifffile.imwrite(f"stack/{number}.tif", plane)
    run("vessels --spacing 2 2 2 stack -o t.swc")
    assert distance_to_fork(swc("t.swc"), 2 * FORK[:, ::-1]) < 0.6
    refused("vessels stack -o stack/2.tif", "among the input's slices")


def test_three_slices_are_not_rgb(run):
    volume = np.zeros((3, 30, 40), np.float32)
    volume[1, 14:17] = 1
    tifffile.imwrite("three.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    np.save("three.npy", volume)
    run("vessels three.tif three.npy -o '{name}-{type}.npy'")
    assert np.load("three-tif.npy").shape == np.load("three-npy.npy").shape == volume.shape


def test_a_dark_line_in_a_picture_with_two_spacings(run):
    pixels = np.full((40, 60), 200, np.uint8)
    pixels[19:22] = 50
    Image.fromarray(pixels).save("a.png")
    run("vessels --spacing=0.5 0.25 a.png --polarity dark -o t.csv -o t.svg -o q.png --plot p.png")
    assert np.median(table("t.csv")["y"]) == pytest.approx(5, abs=0.05)
    assert Image.open("q.png").size == (60, 40)


def test_each_scan_has_its_own_mask_and_no_output_replaces_one(run, refused):
    for name, side in (("left", slice(18)), ("right", slice(26, None))):
        mask = np.zeros(SHAPE, np.uint8)
        mask[..., side] = 1
        np.save(f"{name}.npy", fork())
        np.save(f"{name}-mask.npy", mask)
    result = run("vessels --spacing 1 1 1 left.npy right.npy --within {name}-mask.npy -o out")
    assert not result.stderr
    assert swc("out/left.swc")[:, 0].max() < 18 and swc("out/right.swc")[:, 0].min() > 25
    refused("vessels left.npy --within left-mask.npy -o left-mask.npy", "left-mask.npy")


def test_nothing_found_gives_empty_outputs(run):
    np.save("blank.npy", np.zeros((12, 14, 16), np.uint8))
    result = run(
        "vessels blank.npy -o t.swc -o t.csv -o t.vtp -o t.graphml -o t.html -o m.npy --mask "
        "--branches b.csv --junctions j.csv --plot p.png"
    )
    assert "no vessels were found" in result.stderr and "--spacing" in result.stderr
    assert "0 branches" in result.stdout and not np.load("m.npy").any()
    assert all(line.startswith("#") for line in Path("t.swc").read_text().splitlines())
    assert all(len(Path(f"{name}.csv").read_text().splitlines()) == 1 for name in "tbj")


@pytest.mark.parametrize(
    ("arguments", "words", "code"),
    [
        ("-o t.svg", "t.svg", 1),
        ("-o q.png", "q.png", 1),
        ("--branches b.txt", "b.txt", 1),
        ("--spacing 1 1", "--spacing X Y Z", 1),
        ("--channel 2", "--channel", 1),
        ("--radii 1 5000", "radii", 1),
        ("--spacing 1", "--spacing", 2),
        ("--spacing 1 -1 1", "--spacing", 2),
        ("--spacing 1 1 1 1", "--spacing", 2),
        ("--min-length -1", "--min-length", 2),
        ("--mask", "--mask", 2),
        ("--paper --sensitivity 2", "--sensitivity", 2),
        ("--model m --mode full", "--mode", 2),
        ("--within missing.npy", "missing.npy", 1),
    ],
)
def test_bad_input_is_one_line(refused, arguments, words, code):
    np.save("scan.npy", np.zeros((12, 14, 16)))
    Path("old.swc").write_text("earlier output")
    refused(f"vessels scan.npy -o old.swc {arguments}", words, code)


def test_a_plot_takes_its_colour_outlines_and_unit_from_the_flags(run, refused, monkeypatch):
    np.save("mask.npy", fork() > 0.5)
    np.save("flat.npy", fork().max(0) > 0.5)
    refused("vessels mask.npy -o t.swc --outlines", "--outlines needs --plot", 2)
    refused("vessels mask.npy --plot t.html --colour radius", "--colour needs --plot", 2)
    refused("vessels flat.npy -o t.swc --plot t.png --colour depth", "has no depth")
    drawn = []
    monkeypatch.setattr("curvnet.pipeline.result.write_figure", lambda _, x: drawn.append(x))
    nibabel.save(nibabel.Nifti1Image((fork().T > 0.5).astype("u1"), np.eye(4)), "mask.nii")
    run("vessels mask.nii --plot t.png --plot t.html --color radius --outlines --unit um")
    above, side, _ = drawn[0].axes
    assert above.get_xlabel() == "x (µm)" and above.get_xlim() == (-500, 43500)
    assert above.collections and side.child_axes[0].get_ylabel() == "radius (µm)"
