"""A curvature that hands a run from one model to another."""

from torch import Tensor

from torchqn.curvature.coupling import Coupling
from torchqn.curvature.interface import Direction, LineCurvature
from torchqn.curvature.kronecker import Kronecker


class Staged(LineCurvature):
    """Stands for whichever model is in use. A subclass decides when to change it."""

    def _use(self, model: LineCurvature) -> None:
        self._current = model
        self.definite = model.definite
        self.split = model.split

    @property
    def overshoots(self) -> bool:
        return self._current.overshoots

    @property
    def kronecker(self) -> Kronecker | None:
        return self._current.kronecker

    @property
    def is_factored(self) -> bool:
        return self._current.is_factored

    def direction(self, g: Tensor) -> Direction:
        return self._current.direction(g)

    def coupling(self, index: Tensor) -> Coupling | None:
        return self._current.coupling(index)

    def shed_detail(self) -> None:
        self._current.shed_detail()

    def inverse_hessian(self) -> Tensor:
        return self._current.inverse_hessian()

    def spectrum_numbers(self) -> int:
        return self._current.spectrum_numbers()

    def spectrum(self) -> Tensor:
        return self._current.spectrum()
