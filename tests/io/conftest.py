import numpy as np
import pytest


@pytest.fixture
def volume():
    """Every voxel differs, and so does every axis's length: any mix-up of axes shows."""
    return np.arange(5 * 6 * 7, dtype=np.uint16).reshape(5, 6, 7)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder that the examples of a property-based test can share."""
    return tmp_path_factory.mktemp("scratch")
