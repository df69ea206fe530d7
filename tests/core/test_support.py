"""An entry stays exactly as it is until it gets its first gradient, and trains from then on."""

import io
from functools import partial

import pytest
import torch
from torch import nn

import torchqn
from tests.helpers import OPTIMIZERS, assert_near, closure_of

KINDS = {
    "LBFGS": torchqn.LBFGS,
    "LBFGS-two_loop": OPTIMIZERS["LBFGS-two_loop"],
    "LBFGS-no-pairs": partial(torchqn.LBFGS, history_size=0),
    "BFGS": torchqn.BFGS,
    "SR1": torchqn.SR1,
    "SSBroyden-reduced": partial(torchqn.SSBroyden, history_size=24),
    "SR1-reduced": partial(torchqn.SR1, history_size=24),
}
MAIN_KINDS = ["LBFGS", "BFGS", "SSBroyden-reduced"]
PAST_THE_HAND_OVER = 115  # iterations: a dense method takes over from its primer after 100
LATE_TOKEN = 9


class Sentences(nn.Module):
    """A bag of tokens with a padding row, rows that no sentence uses, and pruned weights."""

    def __init__(self, dtype=torch.float64, device="cpu"):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(12, 4, padding_idx=0)
        self.hidden = nn.Linear(4, 8)
        self.head = nn.Linear(8, 1)
        self.tokens = torch.randint(LATE_TOKEN, (120, 3)).to(device)
        self.targets = torch.randn(120, 1).to(device, dtype)
        self.kept = (torch.rand(8, 4) < 0.7).to(device)
        self.to(device, dtype)

    def loss(self):
        weight = self.hidden.weight * self.kept
        features = self.table.weight[self.tokens] * (self.tokens > 0)[..., None]
        outputs = self.head((features.sum(dim=1) @ weight.T + self.hidden.bias).tanh())
        return (outputs - self.targets).square().mean()

    def idle_entries(self):
        """Return a copy of the entries on which the loss does not depend."""
        table = self.table.weight.detach().cpu()
        pruned = self.hidden.weight.detach().cpu()[~self.kept.cpu()]
        return torch.cat([table[0], table[LATE_TOKEN + 1 :].flatten(), pruned])


@pytest.mark.parametrize("kind", KINDS)
def test_an_entry_moves_only_once_it_has_had_a_gradient(kind):
    model = Sentences()
    idle = model.idle_entries()
    late_row = model.table.weight[LATE_TOKEN].detach().clone()
    optimizer = KINDS[kind](model.parameters())
    assert optimizer.solve(closure_of(model.loss), PAST_THE_HAND_OVER).n_iter == PAST_THE_HAND_OVER
    assert torch.equal(model.idle_entries(), idle)
    assert torch.equal(model.table.weight[LATE_TOKEN], late_row)

    model.tokens[:20, 0] = LATE_TOKEN
    optimizer.solve(closure_of(model.loss), 10)
    assert torch.equal(model.idle_entries(), idle)
    assert (model.table.weight[LATE_TOKEN] - late_row).abs().min() > 1e-6


@pytest.mark.parametrize("kind", ["LBFGS", "BFGS"])
def test_the_test_of_a_minimum_moves_no_pruned_weight(kind):
    """The loss does depend on these weights, so a probe along them would find it lower."""
    inputs, targets = torch.randn(60, 8), torch.randn(60, 3)
    kept = torch.rand(3, 8) < 0.6
    weight = (torch.randn(3, 8) * kept).requires_grad_()
    weight.register_hook(lambda gradient: gradient * kept)
    closure = closure_of(lambda: (inputs @ weight.T - targets).square().mean())
    assert KINDS[kind]([weight]).solve(closure).success
    assert not weight[~kept].any()
    best = torch.linalg.lstsq(inputs[:, kept[0]], targets[:, 0]).solution
    assert_near(weight[0, kept[0]], best, 1e-4)


@pytest.mark.parametrize("kind", MAIN_KINDS)
@pytest.mark.parametrize("iterations", [20, PAST_THE_HAND_OVER])
def test_the_inverse_hessian_is_definite_and_keeps_idle_entries_apart(kind, iterations):
    model = Sentences()
    optimizer = KINDS[kind](model.parameters())
    first = optimizer.solve(closure_of(model.loss), iterations)
    h = optimizer.inverse_hessian()
    idle = first.grad == 0
    assert idle.sum() > 16
    assert not h[idle][:, ~idle].any()
    assert_near(h, h.T, 1e-9 * h.max())
    assert torch.linalg.eigvalsh(h)[0] > 0
    step = optimizer.solve(closure_of(model.loss), 1).x - first.x
    assert torch.cosine_similarity(step, -h @ first.grad, dim=0, eps=0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "stop"), [("LBFGS", 12), ("BFGS", 95), ("SSBroyden-reduced", 103)]
)
def test_a_checkpoint_remembers_which_entries_have_had_a_gradient(kind, stop, device):
    model = Sentences(torch.float32, device)
    idle = model.idle_entries()
    optimizer = KINDS[kind](model.parameters())
    optimizer.solve(closure_of(model.loss), stop)
    file = io.BytesIO()
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    file.seek(0)
    weights, saved = torch.load(file, weights_only=True)
    copy = Sentences(torch.float32, device)
    copy.load_state_dict(weights)
    resumed = KINDS[kind](copy.parameters())
    resumed.load_state_dict(saved)

    # From here on one token is absent, so its row is known only from the saved mask.
    for each in (model, copy):
        each.tokens.masked_fill_(each.tokens == 1, 2)
    expected = optimizer.solve(closure_of(model.loss), 10).x
    assert_near(resumed.solve(closure_of(copy.loss), 10).x, expected, 0)
    assert torch.equal(copy.idle_entries(), idle)
