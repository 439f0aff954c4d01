"""ALAS under Lightning's automatic optimisation. Only configure_optimizers knows about it."""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_alas import ALAS


class Regressor(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> ALAS:
        return ALAS(self.parameters(), variant="adaptive")


def main() -> None:
    torch.manual_seed(0)
    x = torch.rand(2000, 2)
    y = torch.sin(3 * x[:, :1]) * x[:, 1:]
    module = Regressor()
    trainer = lightning.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, DataLoader(TensorDataset(x, y), batch_size=500, shuffle=True))
    print(f"Final loss: {module.training_step((x, y), 0):.2e}")


if __name__ == "__main__":
    main()
