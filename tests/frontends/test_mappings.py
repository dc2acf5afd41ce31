import pytest
import torch

from curvnet.frontends.mappings import AffineMapping, MonotoneMapping, NetworkMapping


def test_the_papers_mapping():
    assert AffineMapping()(torch.ones(1, 1, 1, 1)).item() == pytest.approx(1.8 - 1.4)
    assert not list(AffineMapping().parameters())


@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7)])
def test_every_mapping_starts_as_the_affine_one_and_can_leave_it(shape):
    features, start = 6 * torch.rand(2, 3, *shape), {"offset": 2.0, "slope": 3.0}
    for mapping in (
        AffineMapping(**start, learn=True),
        MonotoneMapping(**start),
        NetworkMapping(3, **start),
    ):
        unary = mapping(features)
        assert torch.allclose(unary, 2 - 3 * features[:, :1], atol=1e-5)
        unary.sum().backward()
        assert all(x.grad.isfinite().all() for x in mapping.parameters())
        assert list(mapping.parameters())[-1].grad.any()


def test_the_monotone_mapping_falls_whatever_it_has_learned():
    mapping = MonotoneMapping()
    torch.nn.init.normal_(mapping.log_slopes, generator=torch.Generator().manual_seed(0))
    assert mapping(torch.linspace(0, 9, 200).view(1, 1, 1, -1)).diff().max() < 0


def test_the_network_learns_from_a_feature_other_than_the_response():
    torch.manual_seed(0)
    mapping, features = NetworkMapping(2), torch.rand(1, 2, 8, 8)
    adam = torch.optim.Adam(mapping.parameters(), 0.03)
    for _ in range(100):
        adam.zero_grad()
        loss = (mapping(features) - 3 * features[:, 1:]).square().mean()
        loss.backward()
        adam.step()
    assert loss < 0.02
