"""Training a head with Hugging Face's Trainer, which calls step() with no closure."""

import argparse
import tempfile
from typing import Any

import torch
from torch import Tensor, nn
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from torch_alas import ALAS


class ALASTrainer(Trainer):
    """Takes the whole step in ``training_step``. The Trainer's own optimizer finds no gradients."""

    def __init__(self, model: nn.Module, *args: Any, **kwargs: Any) -> None:
        super().__init__(model, *args, **kwargs)
        self.alas = ALAS(model.parameters(), variant="adaptive")

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        model.train()
        inputs = self._prepare_inputs(inputs)
        loss = self.alas.step(lambda: self.compute_loss(model, dict(inputs)))
        assert loss is not None
        return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    sizes: dict[str, Any] = dict(vocab_size=20, hidden_size=32, intermediate_size=32)
    config = BertConfig(**sizes, num_hidden_layers=1, num_attention_heads=2)
    model = BertForSequenceClassification(config)
    model.bert.requires_grad_(False)
    tokens = torch.randint(20, (1024, 4))
    labels = tokens[:, 0] % 2
    rows = [{"input_ids": x, "labels": y} for x, y in zip(tokens, labels, strict=True)]

    with tempfile.TemporaryDirectory() as folder:
        settings = TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=256,
            save_strategy="no",
            report_to=[],
            dataloader_pin_memory=False,
        )
        ALASTrainer(model, settings, train_dataset=rows).train()
    guesses = model.eval()(tokens.to(model.device)).logits.argmax(1).cpu()
    print(f"Accuracy: {(guesses == labels).float().mean():.3f}")


if __name__ == "__main__":
    main()
