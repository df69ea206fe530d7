"""Under torchrun: Lightning's DDP with a checkpoint halfway, and then the same on one process."""

import os

import lightning
import torch
from torch.utils.data import DataLoader, Subset

import torchqn
from examples.with_lightning import Classifier, full_batch

data = Subset(full_batch().dataset, range(400))
for epochs, resume in ((1, None), (2, "half.ckpt")):
    model = Classifier().double()
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        precision="64-true",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(model, DataLoader(data, batch_size=len(data)), ckpt_path=resume)
    trainer.save_checkpoint("half.ckpt")
torch.save(trainer.optimizers[0].result.x, f"{trainer.global_rank}.pt")

if trainer.is_global_zero:
    model, (images, labels) = Classifier().double(), data.dataset[:400]
    optimizer = torchqn.LBFGS(model.parameters(), max_iter=10)

    def closure():
        loss = model.training_step((images.double(), labels), 0)
        loss.backward()
        return loss

    for _ in range(2):
        optimizer.step(closure)
    torch.save(optimizer.result.x, "alone.pt")
os._exit(0)  # gloo's threads can outlive the interpreter's shutdown
