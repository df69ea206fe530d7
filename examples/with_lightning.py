"""Train with Lightning's automatic optimization, and resume from its checkpoint."""

import tempfile
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

import torchqn


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(64, 10)
        self.losses: dict[int, float] = {}  # by epoch, for the plot

    def training_step(self, batch, _index):
        images, labels = batch
        loss = torch.nn.functional.cross_entropy(self.layer(images), labels)
        return loss + 1e-4 * self.layer.weight.square().sum()

    def configure_optimizers(self):
        group = torch.distributed.group.WORLD if self.trainer.world_size > 1 else None
        return torchqn.LBFGS(self.parameters(), max_iter=10, process_group=group)

    def on_train_epoch_end(self):
        self.losses[self.current_epoch + 1] = float(last_result(self.trainer).fun)


def full_batch() -> DataLoader:
    images, labels = load_digits(return_X_y=True)
    data = TensorDataset(torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels))
    return DataLoader(data, batch_size=len(data))


def fit(epochs: int, resume: Path | None = None) -> Classifier:
    model = Classifier()
    trainer = lightning.Trainer(
        max_epochs=epochs,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(model, full_batch(), ckpt_path=resume)
    return model


def last_result(trainer: lightning.Trainer) -> torchqn.Result:
    (optimizer,) = trainer.optimizers
    assert isinstance(optimizer, torchqn.LBFGS)
    return optimizer.result


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "first.ckpt")
        fit(epochs=1).trainer.save_checkpoint(path)
        resumed = fit(epochs=6, resume=path)
    unbroken = fit(epochs=6)
    result = last_result(resumed.trainer)
    same = torch.equal(result.x, last_result(unbroken.trainer).x)
    print(f"loss {result.fun:.6f}; same as an unbroken run: {same}")

    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for model, style, label in ((unbroken, ".-", "unbroken"), (resumed, "x", "resumed")):
        axes.plot(list(model.losses), list(model.losses.values()), style, ms=10, label=label)
    axes.axvline(1, color="grey", linestyle=":", label="checkpoint")
    axes.set(xlabel="epoch, which is one step of 10 iterations", ylabel="training loss")
    axes.legend()
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/with_lightning.png", dpi=110)
    print("Saved runs/with_lightning.png")
