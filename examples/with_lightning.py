"""Train with Lightning's automatic optimization, and resume from its checkpoint."""

import tempfile
from pathlib import Path

import lightning
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

import torchqn


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(64, 10)

    def training_step(self, batch, _index):
        images, labels = batch
        loss = torch.nn.functional.cross_entropy(self.layer(images), labels)
        return loss + 1e-4 * self.layer.weight.square().sum()

    def configure_optimizers(self):
        group = torch.distributed.group.WORLD if self.trainer.world_size > 1 else None
        return torchqn.LBFGS(self.parameters(), max_iter=10, process_group=group)


def full_batch() -> DataLoader:
    images, labels = load_digits(return_X_y=True)
    data = TensorDataset(torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels))
    return DataLoader(data, batch_size=len(data))


def fit(epochs: int, resume: Path | None = None, **options) -> lightning.Trainer:
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=epochs, **{**quiet, "devices": 1, **options})
    trainer.fit(Classifier(), full_batch(), ckpt_path=resume)
    return trainer


def last_result(trainer: lightning.Trainer) -> torchqn.Result:
    (optimizer,) = trainer.optimizers
    assert isinstance(optimizer, torchqn.LBFGS)
    return optimizer.result


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "half.ckpt")
        fit(epochs=3).save_checkpoint(path)
        resumed = last_result(fit(epochs=6, resume=path))
    unbroken = last_result(fit(epochs=6))
    print(f"loss {resumed.fun:.6f}; same as an unbroken run: {torch.equal(resumed.x, unbroken.x)}")
