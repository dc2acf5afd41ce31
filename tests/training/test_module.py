import subprocess
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from curvnet import metrics, synthetic
from curvnet.fields import Estimate, pixel_centres
from curvnet.graph.graph import Graph
from curvnet.labels.targets import Targets
from curvnet.training import Model, PairedFolders, Settings, TrainingModule, scores
from curvnet.training.batches import fitted_to, whole_levels
from curvnet.training.calibration import calibrate, score_of
from curvnet.training.data import whole_batches

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def line(shape, at, stop):
    ends = torch.tensor([[*at, 0.0], [*at, stop]])
    return Targets.from_graph(Graph.from_edges(ends, torch.tensor([[0, 1]])), shape)


@pytest.mark.parametrize(("task", "d"), [("edges", 2), ("vessels", 2), ("vessels", 3)])
def test_half_a_line_scores_two_thirds_unless_the_rest_is_ignored(task, d):
    shape, at = (*[9] * (d - 1), 200), [4.0] * (d - 1)
    truth, half = line(shape, at, 199), line(shape, at, 99)
    q = (half.presence[None] > 0.9).float()
    estimate = Estimate(q, half.tangent[None], pixel_centres(q, None))

    def score(targets):
        return metrics.ods([scores.compare(task, estimate, [targets])[0][0]]).f

    assert score(truth) == pytest.approx(2 / 3, abs=0.02)
    assert score(line(shape, [7.0] * (d - 1), 199)) == 0
    truth.weight[..., 100:] = 0
    assert score(truth) == pytest.approx(1, abs=0.02)


def test_a_small_network_learns_from_two_images_and_logs_pictures(folders, trainer, tmp_path):
    torch.manual_seed(0)
    data = PairedFolders(*folders([(64, 96)] * 2, dark=True), patch=32, batch=4)
    module = TrainingModule(Model(data.settings(widths=(8, 8))), learning_rate=0.03)
    logger = TensorBoardLogger(tmp_path)
    run = trainer(60, logger=logger)
    run.fit(module, data)
    assert run.callback_metrics["score"] > 0.7
    assert EventAccumulator(logger.log_dir).Reload().Tags()["images"] == [
        "validation/0",
        "validation/1",
    ]


def test_a_loader_of_ones_own_will_do_and_the_layer_learns_after_the_warm_up(trainer):
    sample = synthetic.vessel_tree((32, 32))
    loader = DataLoader([(sample.image, Targets.from_mask(sample.mask[0]))] * 2, batch_size=2)
    model, sigmas = Model(Settings(widths=(4,))), []

    class Watch(Callback):
        def on_train_batch_end(self, *_):
            sigmas.append(model.layer.sigma.item())

    trainer(10, callbacks=[Watch()]).fit(TrainingModule(model), loader)
    assert sigmas[0] == sigmas[1] != sigmas[-1]


@pytest.mark.parametrize("task", ["vessels", "edges"])
def test_a_patch_gets_the_unary_that_it_has_in_the_whole_image(task):
    image = synthetic.vessel_tree((64, 192)).image.clamp(0, 1)
    image[..., :128] *= 0.3
    model = Model(Settings(task=task, front_end="affine"))
    whole = model.evidence(image[None]).unary
    with fitted_to(model, (1.0, 1.0), whole_levels(model, image, (1.0, 1.0))):
        part = model.evidence(image[None, ..., :96]).unary
    assert torch.allclose(part[..., :48], whole[..., :48], atol=1e-2)


def test_a_resumed_run_ends_where_an_unbroken_one_does(folders, trainer, tmp_path):
    paths = folders()

    def fit(checkpoint=None, steps=7, widths=(4,), seed=0):
        data = PairedFolders(*paths, patch=16, batch=2, validate_every=3, seed=seed)
        module = TrainingModule(Model(data.settings(widths=widths)))
        keep = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
        run = trainer(steps, callbacks=[keep], enable_checkpointing=True)
        run.fit(module, data, ckpt_path=checkpoint, weights_only=True)
        return module.state_dict()

    unbroken, checkpoint = fit(), tmp_path / "step=3.ckpt"
    torch.testing.assert_close(fit(checkpoint), unbroken, rtol=0, atol=0)
    for change in ({"steps": 9}, {"widths": (5,)}, {"seed": 1}):
        with pytest.raises(ValueError, match=f"cannot resume: {next(iter(change))} was"):
            fit(checkpoint, **change)
    saved = torch.load(checkpoint, weights_only=True)
    saved["curvnet"]["version"] += 1
    torch.save(saved, checkpoint)
    with pytest.raises(ValueError, match="upgrade curvnet"):
        fit(checkpoint)


def test_calibration_undoes_a_shift_of_the_unary(folders):
    data = PairedFolders(*folders([(64, 64)]))
    model, batches = (
        Model(data.settings(front_end="affine")).eval(),
        whole_batches(data.examples, 1),
    )
    right = score_of(model, batches).f
    with torch.no_grad():
        while score_of(model, batches).f > right - 0.2:
            model.front_end.mapping.offset += 0.5
    calibrate(model, batches)
    assert score_of(model, batches).f > right - 0.1


def test_without_lightning_the_import_names_the_install_command():
    script = "import sys; sys.modules['lightning'] = None; import curvnet.training"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install" in result.stderr.splitlines()[-1]


def small_loader():
    sample = synthetic.vessel_tree((32, 32))
    return DataLoader([(sample.image, Targets.from_mask(sample.mask[0]))] * 8)


def test_the_rate_finder_tries_its_rates_and_the_fit_takes_its_choice(trainer):
    used = []

    class Spied(TrainingModule):
        def on_before_optimizer_step(self, optimizer):
            used.append(optimizer.param_groups[0]["lr"])

    module, run = Spied(Model(Settings(widths=(4, 4)))), trainer(10)
    limits = {"min_lr": 1e-6, "max_lr": 1e-2, "early_stop_threshold": None}
    Tuner(run).lr_find(module, small_loader(), num_training=16, **limits)
    assert used == sorted(used) and used[0] < 2e-6 and used[-1] > 4e-3
    used.clear()
    run.fit(module, small_loader())
    assert max(used) == pytest.approx(module.learning_rate)


@pytest.mark.parametrize(
    ("task", "front_end"), [("vessels", "unet"), ("vessels", "network"), ("edges", "monotone")]
)
def test_it_trains_and_validates_in_true_bfloat16(trainer, task, front_end):
    module = TrainingModule(Model(Settings(task, front_end, widths=(4, 4))))
    before = [x.detach().bfloat16() for x in module.parameters()]
    run = trainer(8, precision="bf16-true", limit_val_batches=1)
    run.fit(module, small_loader(), small_loader())
    assert run.callback_metrics["loss"].isfinite() and "score" in run.callback_metrics
    assert not all(map(torch.equal, before, module.parameters()))
