"""Damaged files are read or refused with a FileError. Nothing else may escape."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from curvnet.errors import FileError
from curvnet.io.clouds import read_cloud
from curvnet.io.swc import read_swc
from curvnet.io.volumes import read_scan

PLY = (
    "ply\nformat {} 1.0\nelement face 1\nproperty list uchar int corners\nelement vertex 2\n"
    "property float x\nproperty float y\nproperty float z\nend_header\n"
)
MHA = (
    b"NDims = 3\nDimSize = 2 2 2\nElementSpacing = 1 1 2\nTransformMatrix = 1 0 0 0 1 0 0 0 1\n"
    b"Offset = 0 0 0\nHeaderSize = -1\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n12345678"
)
SAMPLES = {
    "a.csv": (read_cloud, b'title\nx,y,z\n1.5,2,3\n"4",5,6\n'),
    "a.xyz": (read_cloud, b"1,5;2;3\n4;5;6\n"),
    "a.swc": (read_swc, b"# note\n1 0 0 0 0 1 -1\n2 0 1 1 1 1 1\n"),
    "text.ply": (read_cloud, PLY.format("ascii").encode() + b"1 0\n1 2 3\n4 5 6\n"),
    "bytes.ply": (read_cloud, PLY.format("binary_big_endian").encode() + b"\1" + bytes(28)),
    "a.mha": (read_scan, MHA),
}
PIECES = st.binary(max_size=3) | st.sampled_from(
    [*(bytes([c]) for c in b' \n\t,;"#-=0'), b"9" * 22, b"nan", b"1e999", b"\xff\xfe"]
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(edits=st.lists(st.tuples(st.integers(0, 250), st.integers(0, 4), PIECES), max_size=4))
def test_a_damaged_file(scratch, name, edits):
    read, data = SAMPLES[name]
    for at, length, piece in edits:
        at %= len(data) + 1
        data = data[:at] + piece + data[at + length :]
    (scratch / name).write_bytes(data)
    with suppress(*[FileError] if edits else []):
        found = read(scratch / name)
        if read is read_cloud:
            assert found.shape[1] in (2, 3) and np.isfinite(found).all()
