"""The device's part of a fit of the Kronecker factors, which waits for the host once.

The bases and the sketches stay on the device. It sends their Gram matrices, and gets back the
rank × rank matrices that turn each sketch into the next basis. A Gram matrix has the square of its
factor's condition number, so it is formed in float64: by the host, if the device has no float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.curvature.blocks import Cutter, Side, send_together
from torchqn.curvature.factors import Factors
from torchqn.curvature.spectra import FLOOR, Grams, Turn, refit_side, rescale
from torchqn.device.precision import widest_dtype
from torchqn.device.transfer import send, to_host


class _Fitted(NamedTuple):
    """A side that has eigenvectors to fit."""

    side: Side
    block_index: int
    side_index: int  # 0 for the left side, and 1 for the right


class Fit:
    """One fit, from the moment that its numbers have reached the host until `finish`.

    Attributes:
        spectra: The host's copy of each batch's spectra. They are the last fit's until `finish`.
        extras: The caller's own tensors, flattened and in their order.
    """

    def __init__(self, factors: Factors, extras: list[Tensor]) -> None:
        """Bring rank 0's spectra, Gram matrices and `extras` to the host, with one wait."""
        self._factors = factors
        buffer = factors.buffer
        self._fitted = [
            _Fitted(side, block_index, side_index)
            for block_index, block in enumerate(buffer.blocks)
            for side_index, side in enumerate(block.sides)
            if side.rank
        ]
        self._add_floors()
        small = torch.cat([buffer.spectra, *(extra.flatten() for extra in extras)])
        small, *pairs = _in_float64([small, *(each.side.vectors[:2] for each in self._fitted)])
        self._sketches = [sketch for _, sketch in pairs]
        grams = [sketch.bmm(other.mT) for basis, sketch in pairs for other in (basis, sketch)]
        outgoing = torch.cat([small, *(gram.flatten() for gram in grams)])
        cutter = Cutter(to_host(factors.space.ranks.agree_(outgoing)).numpy())

        self._all_spectra = cutter.take(len(buffer.spectra))
        self.extras = Cutter(cutter.take(len(small) - len(buffer.spectra)))
        self._grams = [Grams(*cutter.take(2, *gram.shape)) for gram in grams[::2]]
        self.spectra = buffer.cut_spectra(self._all_spectra)

    def _add_floors(self) -> None:
        """Make each sketch that of its sum plus a share of the sum's mean eigenvalue times I."""
        for side, block_index, _ in self._fitted:
            trace = self._factors.buffer.blocks[block_index].spectra.trace
            side.sketch.addcmul_(side.basis, trace[:, None, None] / side.sizes, value=FLOOR)

    def finish(self, power: float) -> float:
        """Fit the factors to their sums, and make them stand for this power.

        Returns:
            The mean eigenvalue of the sums, by which they have been divided. It is zero if they had
            left the dtype's range, and have been emptied instead.
        """
        mean = rescale(self.spectra, self._grams)
        turns = []
        for (_, block_index, side_index), grams in zip(self._fitted, self._grams, strict=True):
            spectra = self.spectra[block_index]
            levels = spectra.levels[side_index]
            extents = spectra.batch.own_extents[side_index]
            turns.append(refit_side(levels, extents, grams, spectra.trace, mean))
        if turns:
            self._turn_bases(turns)
        self._factors.set_power(self._all_spectra, power)
        return mean

    def _turn_bases(self, turns: list[Turn]) -> None:
        """Give each side its new basis, and the sketch of its sum in that basis."""
        _, dtype, device, _ = self._factors.space
        wide_device = self._sketches[0].device
        mixtures = send_together([turn.mixture for turn in turns], torch.float64, wide_device)
        sums = send_together([turn.sums for turn in turns], dtype, device)
        for index, (side, _, _) in enumerate(self._fitted):
            basis = send(mixtures[index].bmm(self._sketches[index]), dtype, device)
            failed = turns[index].failed
            if failed.any():
                basis = side.basis.where(send(failed[:, None, None], torch.bool, device), basis)
            side.basis.copy_(basis)
            torch.mul(basis, sums[index], out=side.sketch)


def _in_float64(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors in float64: on their device if it has that, or on the host in one copy."""
    if widest_dtype(tensors[0].device) == torch.float64:
        return [tensor.double() for tensor in tensors]
    cutter = Cutter(to_host(torch.cat([tensor.flatten() for tensor in tensors])))
    return [cutter.take(*tensor.shape) for tensor in tensors]
