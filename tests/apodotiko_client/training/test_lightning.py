"""A LightningModule trains as it says, and as the training's file says."""

import lightning
import pytest
import torch
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.optim import SGD, lr_scheduler
from torch.testing import assert_close
from torch.utils.data import IterableDataset, TensorDataset

import apodotiko
from apodotiko.resources.learning import LocalTraining
from tests.support.bench import Bench

ROWS = TensorDataset(torch.zeros(6, 1), torch.zeros(6).long())


class Falling(lightning.LightningModule):
    """Its gradient is always 1, so its weight falls by the sum of the rates."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))
        self.register_buffer("noted", torch.zeros(2))

    def training_step(self, batch, batch_idx):
        self.log("weight", self.weight, logger=True)
        return {"loss": self.weight - self.weight.detach() + 5}

    def configure_optimizers(self):
        return SGD(self.parameters(), 0.5)


def fit(folder, module=Falling, local=None, methods=None, **fields):
    """Three batches an epoch. Gives the update and the result."""
    methods = {"model": lambda self: module(), "train_data": lambda self, client: ROWS} | (methods or {})
    bench = Bench(folder, type("Lit", (apodotiko.Task,), methods)())
    return bench.fit(local=LocalTraining(batchSize=2, **local or {}), **fields), bench.fitted


def scheduled(scheduler, interval):
    class Scheduled(Falling):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            config = {"scheduler": scheduler(optimizer, self), "interval": interval, "monitor": "weight"}
            return {"optimizer": optimizer, "lr_scheduler": config}

    return Scheduled


def halving(optimizer, module):
    return lr_scheduler.LambdaLR(optimizer, lambda count: 0.5**count)


def over_the_horizon(optimizer, module):
    return lr_scheduler.PolynomialLR(optimizer, module.trainer.estimated_stepping_batches)


@pytest.mark.parametrize(
    ("module", "local", "fields", "fall"),
    [
        (Falling, {}, {}, 1.5),
        (Falling, {"learningRate": 0.001}, {}, 0.003),
        (Falling, {"learningRateDecay": 0.5}, {"model_round": 1}, 0.75),
        (Falling, {"optimizer": "adam"}, {}, 0.003),
        (Falling, {"weightDecay": 2}, {}, 0.5),
        (Falling, {"maxGradientNorm": 0.1}, {}, 0.15),
        (Falling, {"batchesPerStep": 3}, {}, 0.5),
        (Falling, {"batchesPerStep": 3}, {"max_samples": 4}, 0.5 * 2 / 3),
        (Falling, {"epochs": 3}, {"max_samples": 8}, 2.0),
        (Falling, {}, {"proximal_mu": 1.0}, 0.875),
        (scheduled(halving, "epoch"), {"epochs": 2}, {"model_round": 1}, 1.5 / 4 + 1.5 / 8),
        (scheduled(halving, "step"), {"learningRate": 8}, {"model_round": 1}, 1 + 0.5 + 0.25),
        (scheduled(halving, "step"), {"optimizer": "sgd"}, {}, 0.875),
        (scheduled(over_the_horizon, "step"), {}, {"model_round": 4}, 1.0),
    ],
)
def test_its_step_optimiser_and_schedule_apply_with_what_the_file_names(tmp_path, module, local, fields, fall):
    assert fit(tmp_path, module, local, **fields)[0]["weight"].item() == pytest.approx(-fall, rel=1e-4)


def test_the_samples_and_the_loss_of_a_stream_are_reported(tmp_path):
    stream = type("Stream", (IterableDataset,), {"__iter__": lambda self: iter(ROWS)})
    _, result = fit(tmp_path, Falling, {"epochs": 2, "batchesPerStep": 2}, {"train_data": lambda *_: stream()})
    assert (result.samples, result.trained_samples, result.loss) == (6, 12, 5)


def test_its_hooks_run_and_its_counters_go_on_from_earlier_rounds(tmp_path):
    class Noting(Falling):
        def on_train_epoch_end(self):
            self.noted = torch.tensor([self.current_epoch, self.global_step]).float()

    assert fit(tmp_path, Noting, {"epochs": 2}, model_round=3)[0]["noted"].tolist() == [7, 24]


def at_start(self):
    self.noted += 1
    if self.current_epoch == 1:
        self.late.requires_grad_(True)


def at_end(self):
    if self.current_epoch == 0:
        self.late.requires_grad_(True)


@pytest.mark.parametrize(
    ("hook", "noted"), [({"on_train_epoch_start": at_start}, 1), ({"on_train_epoch_end": at_end}, 0)]
)
def test_a_layer_that_a_hook_unfroze_in_an_earlier_round_goes_on_training(tmp_path, hook, noted):
    class Late(Falling):
        def __init__(self):
            super().__init__()
            self.late = nn.Parameter(torch.zeros(()), requires_grad=False)

        def training_step(self, batch, batch_idx):
            return self.weight + self.late

    update = fit(tmp_path, type("Hooked", (Late,), hook), model_round=3)[0]
    assert (update["late"].item(), update["noted"][0].item()) == (-1.5, noted)


def test_lightnings_own_finetuning_goes_on_from_an_earlier_round(tmp_path):
    class Tuned(Falling):
        def __init__(self):
            super().__init__()
            self.backbone = nn.Linear(1, 1)
            nn.init.zeros_(self.backbone.bias)

        def configure_callbacks(self):
            return lightning.pytorch.callbacks.BackboneFinetuning(1, lambda _: 2, backbone_initial_ratio_lr=0.1)

        def configure_optimizers(self):
            return SGD([self.weight], 0.5)

        def training_step(self, batch, batch_idx):
            return self.weight + self.backbone.bias.sum()

    assert fit(tmp_path, Tuned, model_round=3)[0]["backbone.bias"].item() == pytest.approx(-3 * 0.05 * 2 * 2)


def test_a_layer_that_it_put_into_eval_mode_stays_so(tmp_path):
    class Teaching(Falling):
        def __init__(self):
            super().__init__()
            self.teacher = nn.BatchNorm1d(1).eval()

        def on_train_batch_start(self, batch, batch_idx):
            self.teacher(batch[0])

    assert fit(tmp_path, Teaching)[0]["teacher.num_batches_tracked"] == 0


def test_manual_optimisation_trains(tmp_path):
    class Manual(Falling):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(2 * self.weight)
            self.optimizers().step()

    assert_close(fit(tmp_path, Manual)[0]["weight"], torch.tensor(-3.0))


@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_opacus_loses_no_correction_in_it(tmp_path):
    class Private(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = GradSampleModule(nn.Linear(1, 1, bias=False))
            nn.init.zeros_(*self.parameters())

        def training_step(self, batch, batch_idx):
            return self.net(batch[0] + 1).mean()

        def configure_optimizers(self):
            return DPOptimizer(SGD(self.parameters(), 0.5), noise_multiplier=0, max_grad_norm=9, expected_batch_size=2)

    (weight,) = fit(tmp_path, Private, proximal_mu=1.0)[0].values()
    assert weight.item() == pytest.approx(-0.875)


def test_the_tasks_own_step_may_call_the_modules(tmp_path):
    methods = {"train_step": lambda self, model, batch: 3 * model.training_step(batch, 0)["loss"]}
    assert_close(fit(tmp_path, methods=methods)[0]["weight"], torch.tensor(-4.5))


def test_a_schedule_that_needs_earlier_rounds_losses_is_refused(tmp_path):
    with pytest.raises(AssertionError, match=r"ReduceLROnPlateau.*learningRateDecay"):
        fit(tmp_path, scheduled(lambda optimizer, _: lr_scheduler.ReduceLROnPlateau(optimizer), "epoch"))


def test_an_optimiser_in_the_file_does_not_drop_the_modules_schedule(tmp_path):
    with pytest.raises(AssertionError, match="optimizer: is adam, and the LightningModule's schedule"):
        fit(tmp_path, scheduled(halving, "epoch"), {"optimizer": "adam"})
