"""Real frameworks, with nothing overridden, take the steps of a plain loop."""

import copy

import lightning
import pytest
import torch
from accelerate import Accelerator
from helpers import flat, mlp, mse, regression
from skorch import NeuralNetRegressor
from torch.utils.data import DataLoader, TensorDataset
from transformers import TrainingArguments

from examples.hugging_face_head import ALASTrainer
from torch_alas import ALAS

pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec)")


class Regressor(lightning.LightningModule):
    def __init__(self, model, variant):
        super().__init__()
        self.model, self.variant = model, variant

    def training_step(self, batch, index):
        loss = mse(self.model, *batch)()
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        return ALAS(self.parameters(), variant=self.variant)


def trainer(epochs, **options):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)


def loader(x, y):
    return DataLoader(TensorDataset(x, y), batch_size=20)


def with_lightning(model, x, y, variant, folder):
    first = trainer(1, gradient_clip_val=0.01)
    first.fit(Regressor(model, variant), loader(x, y))
    first.save_checkpoint(folder / "half.ckpt")
    trainer(2).fit(Regressor(model, variant), loader(x, y), ckpt_path=folder / "half.ckpt")
    return model


def with_skorch(model, x, y, variant, folder):
    options = dict(lr=1.0, batch_size=20, max_epochs=1, train_split=None, verbose=0)
    net = NeuralNetRegressor(model, optimizer=ALAS, optimizer__variant=variant, **options)
    return copy.deepcopy(net.fit(x, y)).partial_fit(x, y).module_


def with_accelerate(model, x, y, variant, folder):
    accelerator = Accelerator(cpu=True)
    optimizer = ALAS(model.parameters(), variant=variant)
    model, optimizer, batches = accelerator.prepare(model, optimizer, loader(x, y))
    for batch in [*batches, *batches]:

        def closure(batch=batch):
            optimizer.zero_grad()
            loss = mse(model, *batch)()
            accelerator.backward(loss)
            return loss

        optimizer.step(closure)
    return model


@pytest.mark.parametrize("variant", ["practical", "adaptive"])
@pytest.mark.parametrize("run", [with_lightning, with_skorch, with_accelerate])
def test_same_steps_as_a_plain_loop(run, variant, tmp_path):
    model, (x, y) = mlp(3, 3, 1, dtype=torch.float32), regression(60, dtype=torch.float32)
    trained = run(copy.deepcopy(model), x, y, variant, tmp_path)
    optimizer = ALAS(model.parameters(), variant=variant)
    for batch in [*loader(x, y)] * 2:
        optimizer.step(mse(model, *batch))
    torch.testing.assert_close(flat(trained), flat(model))


def with_hugging_face(model, x, y, variant, folder):
    class Wrapped(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, x, labels):
            return {"loss": mse(self.model, x, labels)()}

    quiet = dict(report_to=[], disable_tqdm=True, use_cpu=True, save_strategy="no")
    settings = TrainingArguments(
        folder, per_device_train_batch_size=20, num_train_epochs=2, **quiet
    )
    rows = [{"x": row, "labels": target} for row, target in zip(x, y, strict=True)]
    ALASTrainer(Wrapped(), settings, train_dataset=rows).train()
    return model


@pytest.mark.parametrize("run", [with_lightning, with_skorch, with_accelerate, with_hugging_face])
def test_a_real_net_is_trained(run, tmp_path):
    layers = torch.nn.Unflatten(1, (1, 3)), torch.nn.Conv1d(1, 16, 2), torch.nn.BatchNorm1d(16)
    model = torch.nn.Sequential(*layers, torch.nn.Flatten(), mlp(32, 64, 1)).float()
    model = run(model, *regression(2000, dtype=torch.float32), "auto", tmp_path)
    assert mse(model.eval(), *regression(1000, dtype=torch.float32))() < 0.1  # It starts at 0.5.


def test_lightning_gradient_accumulation_is_refused():
    with pytest.raises(RuntimeError, match="accumulation"):
        module = Regressor(mlp(3, 1), "practical")
        trainer(1, accumulate_grad_batches=2).fit(module, loader(*regression()))
