from collections.abc import Callable, Iterator

import pytest
import torch

from curvnet.fields import Estimate, Evidence


@pytest.fixture
def random_evidence() -> Callable[..., Evidence]:
    """Makes seeded evidence. With `full`, it has a scale and an anchor too."""

    def make(*shape, batch=1, dtype=torch.float64, full=False, masked=False, seed=0, spacing=None):
        random = torch.Generator().manual_seed(seed)

        def normal(channels):
            return torch.randn(batch, channels, *shape, generator=random, dtype=dtype)

        return Evidence(
            1.5 * normal(1),
            0.5 + 0.5 * normal(len(shape)),
            scale=0.5 + normal(1).sigmoid() if full else None,
            anchor=0.2 * normal(len(shape)) if full else None,
            mask=normal(1) > -0.3 if masked else None,
            spacing=spacing,
        )

    return make


@pytest.fixture
def assert_same() -> Callable[..., None]:
    """Compares two estimates where `mask` holds. Tangents have no sign."""

    def check(a: Estimate, b: Estimate, tolerance=1e-7, mask=True):
        sign = (a.tangent * b.tangent).sum(1, keepdim=True).sign()
        torch.testing.assert_close(a.q, b.q, atol=tolerance, rtol=0)
        for x, y in ((a.point, b.point), (a.tangent * sign, b.tangent)):
            torch.testing.assert_close(x * mask, y * mask, atol=tolerance, rtol=0)

    return check


@pytest.fixture
def set_threads() -> Iterator[Callable[[int], None]]:
    """`torch.set_num_threads`, undone after the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
