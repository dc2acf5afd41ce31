import io

import onnxruntime
import pytest
import torch
from torch import nn

from curvnet import CurvatureLayer, EdgeDetector, Estimate, Evidence
from curvnet.frontends import LogitAdapter, UNetFrontEnd

ANY_BATCH = ({0: torch.export.Dim("batch")},)


def small_layer():
    return CurvatureLayer(iterations=1, inner_steps=2, learn=["gamma"])


def network():
    return nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), LogitAdapter(kind="line"), small_layer())


@pytest.mark.parametrize(
    "front_end",
    [
        network,
        lambda: LogitAdapter(radii=1),
        lambda: UNetFrontEnd(widths=(4, 4)),
        lambda: EdgeDetector().front_end,
    ],
    ids=["lines", "masks", "unet", "edges"],
)
def test_a_saved_program_takes_any_batch(front_end):
    torch.manual_seed(0)
    model = front_end().eval()
    program = torch.export.export(model, (torch.rand(2, 1, 12, 14),), dynamic_shapes=ANY_BATCH)
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for image in (torch.rand(1, 1, 12, 14), torch.rand(5, 1, 12, 14)):
        found = loaded(image)
        assert isinstance(found, Evidence | Estimate)
        torch.testing.assert_close(found._tensors(), model(image)._tensors(), atol=2e-3, rtol=0)


def test_onnx_runtime_gives_the_same(tmp_path):
    torch.manual_seed(0)
    model, path = network().eval(), tmp_path / "model.onnx"
    example = (torch.rand(2, 1, 12, 14),)
    torch.onnx.export(model, example, path, dynamic_shapes=ANY_BATCH, optimize=False)
    session, image = onnxruntime.InferenceSession(path), 9 * torch.rand(3, 1, 12, 14)
    found = session.run(None, {session.get_inputs()[0].name: image.numpy()})
    expected = model(image)
    for a, b in zip(found, (expected.q, expected.tangent, expected.point), strict=True):
        torch.testing.assert_close(torch.from_numpy(a), b, atol=2e-3, rtol=0)


def test_torch_compile_takes_it_as_one_graph():
    model, image = network(), torch.rand(2, 1, 12, 14)
    found = torch.compile(model, fullgraph=True, backend="eager")(image)
    torch.testing.assert_close(found.q, model(image).q, atol=1e-3, rtol=0)
