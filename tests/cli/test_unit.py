import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

import curvnet

OUTPUTS = (
    "-o {0}.swc -o {0}.csv -o {0}.nrrd --branches {0}-b.csv --summary {0}-s.csv --sholl {0}-r.csv"
)


def bar():
    mask = np.zeros((9, 21, 40), np.uint8)
    mask[3:6, 9:12, 4:36] = 1
    return mask


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1, dtype=None, encoding="utf-8")


def test_unit_converts_graphs_and_tables_but_not_flags_or_grids(run):
    image = sitk.GetImageFromArray(bar())
    image.SetSpacing((0.5, 0.5, 0.5))
    image.SetOrigin((10, 20, 30))
    sitk.WriteImage(image, "a.mha")
    flags = "vessels a.mha --root 12 25 32 --sholl-step 2 "
    plain = run(flags + OUTPUTS.format("mm"))
    converted = run(flags + "--unit um " + OUTPUTS.format("um"))
    assert plain.stderr.splitlines() == [
        "mm.swc: is in mm, but most SWC readers assume um; add --unit um for them"
    ]
    assert not converted.stderr and "unit: um" in converted.stdout
    assert np.median(np.loadtxt("um.swc")[:, 3:5], 0) == pytest.approx([25_000, 32_000], abs=50)
    assert np.loadtxt("um.swc")[:, 2:6] == pytest.approx(1000 * np.loadtxt("mm.swc")[:, 2:6])
    powers = {
        "": {"x": 1, "radius": 1, "tx": 0},
        "-b": {"length": 1, "volume": 3, "start_y": 1, "tortuosity": 0},
        "-s": {"length": 1, "searched_volume": 3, "length_per_volume": -2},
        "-r": {"radius": 1, "crossings": 0},
    }
    for name, columns in powers.items():
        before, after = table(f"mm{name}.csv"), table(f"um{name}.csv")
        for column, power in columns.items():
            assert after[column] == pytest.approx(before[column] * 1000.0**power, rel=1e-5)
    assert table("um-s.csv")["unit"].tolist() == ["um"]
    assert table("um-r.csv")["radius"][0] == 2000
    assert sitk.ReadImage("um.nrrd").GetSpacing() == (0.5, 0.5, 0.5)


def test_unit_names_a_bare_spacing_and_never_invents_one(run, refused):
    np.save("a.npy", bar())
    refused("vessels a.npy --unit um -o a.swc", "--spacing")
    result = run("vessels a.npy --spacing 2 2 2 --unit um -o a.swc -o q.tif")
    assert "unit: um" in result.stdout and not result.stderr
    assert np.median(np.loadtxt("a.swc")[:, 3]) == pytest.approx(20, abs=0.2)
    assert curvnet.io.read_scan("q.tif").geometry.unit == "um"


def test_a_spacing_in_another_unit_than_the_results_is_pointed_out(tmp_path):
    notes = {"axes": "ZYX", "unit": "nm"}
    tifffile.imwrite(tmp_path / "a.tif", bar(), imagej=True, metadata=notes)
    with pytest.warns(UserWarning, match="file's unit, nm"):
        result = curvnet.process_scan(tmp_path / "a.tif", spacing=(500, 500, 500), unit="um")
    assert (result.unit, result.geometry.unit) == ("um", "nm")
    assert result.world.points[:, 1].median() == pytest.approx(5, abs=0.05)
    with pytest.raises(ValueError, match="unit is 'yard'"):
        curvnet.process_scan(bar(), unit="yard")
