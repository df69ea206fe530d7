"""One rule for one problem and for a batch."""

import torch

from torchqn.core.rowwise import update


def test_a_tensor_in_two_places_gets_the_rows_of_each():
    shared = torch.tensor([1.0, 2.0, 3.0])
    chosen = torch.tensor([True, False, True])
    doubled, kept = update((shared, shared), chosen, lambda x: (2 * x, x), shared, owned=True)
    assert doubled.tolist() == [2, 2, 6]
    assert kept.tolist() == [1, 2, 3]
