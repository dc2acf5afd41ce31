import errno
import pickle
import subprocess
import sys

import pytest

from curvnet.errors import FileError, require
from curvnet.io.atomic import atomic_output, check_writable


def test_output_appears_at_the_end_with_ordinary_permissions(tmp_path):
    target = tmp_path / "scan.nii.gz"
    with atomic_output(target) as temporary:
        assert temporary.name.endswith(".nii.gz") and temporary.parent.samefile(tmp_path)
        temporary.write_text("new")
        assert not target.exists()
    assert list(tmp_path.iterdir()) == [target]
    (tmp_path / "plain").touch()
    assert target.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "Disk full"), FileError)],
)
def test_a_failure_leaves_the_earlier_output(tmp_path, raised, seen):
    target = tmp_path / "tree.swc"
    target.write_text("old")
    with pytest.raises(seen), atomic_output(target) as temporary:
        temporary.write_text("half")
        raise raised
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "old"


def test_an_impossible_output_is_found_early(tmp_path):
    check_writable(tmp_path / "fine.png")
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileError, match="does not exist"):
        check_writable(tmp_path / "nowhere" / "a.png")
    with pytest.raises(FileError, match="folder"):
        check_writable(tmp_path)


def test_a_missing_library_names_the_install_command():
    with pytest.raises(FileError, match=r'pip install "(zarr>=3|\.\[zarr\])'):
        require("curvnet.not_installed", "zarr")


def test_an_error_is_one_line_and_crosses_processes():
    assert str(pickle.loads(pickle.dumps(FileError("a\nb.png: bad")))) == "a b.png: bad"


def test_importing_the_file_layer_loads_no_heavy_library():
    code = (
        "import sys; from curvnet.io import clouds, figures, graphs, labels, volumes;"
        "heavy = 'torch scipy PIL nibabel nrrd pydicom tifffile zarr'.split();"
        "sys.exit(' '.join(set(heavy) & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
