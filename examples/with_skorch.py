"""Use torchqn behind scikit-learn's interface, through skorch."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import train_test_split
from skorch import NeuralNetClassifier
from torch import nn

import torchqn

images, labels = load_digits(return_X_y=True)
train_images, test_images, train_labels, test_labels = train_test_split(
    images.astype("float32") / 16, labels, random_state=0
)

torch.manual_seed(0)
net = NeuralNetClassifier(
    nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)),
    criterion=nn.CrossEntropyLoss,
    optimizer=torchqn.LBFGS,
    lr=1,  # skorch's default of 0.01 would only cost the line search extra evaluations
    optimizer__max_iter=10,
    batch_size=-1,  # the whole training set
    train_split=None,
    max_epochs=2,
    torch_load_kwargs={"weights_only": False},  # skorch's own pickles need it under torch 2.16
)
net.fit(train_images, train_labels)
net = pickle.loads(pickle.dumps(net))  # the pickle includes the optimizer's curvature
net.partial_fit(train_images, train_labels)
print(f"test accuracy {net.score(test_images, test_labels):.3f}")

figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
guesses = net.predict(test_images)
ConfusionMatrixDisplay.from_predictions(test_labels, guesses, ax=axes, cmap="Blues", colorbar=False)
axes.set(xlabel="predicted digit", ylabel="true digit", title="Counts of test images")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/with_skorch.png", dpi=110)
print("Saved runs/with_skorch.png")
