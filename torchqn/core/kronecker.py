"""The starting matrix H₀ = γP of a network, where P has Kronecker factors learnt from the pairs.

The idea. With each y divided by √yᵀs, the sum Σyyᵀ estimates the Hessian at no cost in evaluations.
It is far too large to hold. So each parameter tensor is seen as a matrix, and for that matrix's
part Y of y, the block of the sum is approximated by c L ⊗ R. Here c is the mean curvature, and the
factors L and R are ΣYYᵀ and ΣYᵀY, each over its mean eigenvalue. P is the power −p of this, which
turns the matrix's part G of a gradient into

    P(G) = c⁻ᵖ L⁻ᵖ G R⁻ᵖ

So p = 0 is the identity, and p = 1 trusts the estimate wholly.

`factors.py` holds P and multiplies by it, and this file learns it. Start with `Kronecker.learn`,
which L-BFGS calls for each pair: it adds the pair to the sums, and every few pairs chooses p and
lets a `FactorFit` find new eigenvectors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.device import send, to_host, widest_dtype
from torchqn.core.factors import (
    Array,
    Block,
    Cutter,
    Extent,
    Factors,
    Projection,
    quadratic_form,
    send_together,
)
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

_Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]

_FIT_PERIOD = 10  # pairs between two fits, each of which waits on the device
_DECAY = 1 - 1 / _FIT_PERIOD  # of the sums, for each pair, so that they span about one period

_POWERS = np.array([0.25, 0.5, 0.625, 0.75])  # among which the evidence chooses p
_FIRST_POWER = 0.5  # for a network, until there is a fit to judge
# The evidence charges P for directions that the pairs correct anyway, so it errs towards a low p.
_POWER_BONUS = 2 * _POWERS

# The evidence above which the factors come into use, and that above which they stay in use.
# Networks show evidence of 2 to 8. Images, atoms and factorisations show less than 1.
_EVIDENCE_TO_START = 1.2
_EVIDENCE_TO_CONTINUE = 0.5

# Under P the loss changes so quickly that only the pairs of the run's last quarter still hold.
_USEFUL_PAIRS_DIVISOR = 4

# This share of a factor's mean eigenvalue is added to all of them, so that a direction which the
# pairs have not shown is not taken as flat.
_EIGENVALUE_FLOOR = 1e-2
# The same for a whole matrix, as a share of the mean curvature of all the parameters.
_CURVATURE_FLOOR = 1e-6

# The fields of a `Kronecker` that a checkpoint holds as they are, under these names.
_SAVED_FIELDS = ("forced", "trusted", "due", "count", "weight", "power", "evidence")


class FactorSummary(NamedTuple):
    """What the logger shows of one matrix: its mean curvature, and the conditions of L and R."""

    curvature: float
    left_condition: float
    right_condition: float


@dataclass(eq=False)
class Kronecker:
    """The learner of P. While the power is zero it only watches the pairs, and ever more rarely.

    Attributes:
        factors: P, as of the last fit.
        support: The entries that P may move.
        forced: Whether the factors stay in use whatever the evidence.
        trusted: Whether they are used before there is any evidence.
        due: The count at which they are next fitted.
        count: How many pairs have been seen.
        weight: The weight of the latest pair in the sums. It grows, in place of the sums decaying,
            and is zero while they are empty.
        power: The power p, which is zero while the factors are not in use.
        evidence: A running mean of the evidence for each of the powers.
        is_newly_fitted: Whether the latest pair led to a fit.
    """

    factors: Factors
    support: "Support"
    forced: bool
    trusted: bool
    due: int
    count: int = 0
    weight: float = 0.0
    power: float = 0.0
    evidence: list[float] = field(default_factory=list)
    is_newly_fitted: bool = False

    @classmethod
    def new(cls, space: Space, start: InitialMatrix) -> "Kronecker | None":
        """Return a learner that has seen no pair, or None if the start asks for no factors."""
        if start.layout is None:
            return None
        trusted = start.trusts_factors
        factors = Factors(space, start.layout.stacks)
        support = Support(torch.zeros(space.n, dtype=torch.bool, device=space.device))
        return cls(factors, support, start.forced, trusted, due=1 if trusted else _FIT_PERIOD)

    @property
    def useful_pairs(self) -> float:
        """How many of the latest pairs L-BFGS should keep."""
        return max(_FIT_PERIOD, self.count // _USEFUL_PAIRS_DIVISOR) if self.power else math.inf

    def roots(self) -> tuple[Factors, Factors]:
        """Return P^½ and P^−½, as copies that later fits leave alone."""
        half = self.power / 2
        return self.factors.with_power(half), self.factors.with_power(-half)

    def learn(
        self, s: Tensor, y: Tensor, ys: float, y_max: float, power: float | None = None
    ) -> Tensor | None:
        """Add a pair to the sums, and fit the factors if that is due.

        Args:
            s: The step, whose length does not matter.
            y: The change in the gradient.
            ys: yᵀs, for the step at its true length.
            y_max: About ‖y‖∞.
            power: The power that a fit is to take. By default this pair's evidence chooses it.

        Returns:
            yᵀPy for P as it now is, or None while P is the identity.
        """
        self.is_newly_fitted = False
        self.count += 1
        if self.due - self.count >= _FIT_PERIOD:
            return None  # P is out of use, and this pair would have decayed by the next fit

        # The first weight makes the entries of the sums about 1, in any unit of the loss.
        self.weight = (self.weight or ys / y_max / y_max) / _DECAY
        weight = min(self.weight / ys, torch.finfo(y.dtype).max)
        projections = self.factors.project(y)
        add_to_sums(projections, weight)

        if self.count >= self.due:
            with np.errstate(all="ignore"):  # what is not finite is looked for, and left out
                self._fit(s, projections, power)
            if self.power:  # after 1, 2, 4, 8 and 16 pairs, and then once a period
                self.due += min(self.count, _FIT_PERIOD)
                projections = self.factors.project(y)  # onto the new bases
            else:
                self.due += max(_FIT_PERIOD, self.count // 2)
        return quadratic_form(projections) if self.power else None

    def _fit(self, s: Tensor, y_projections: list[Projection], power: float | None) -> None:
        """Judge the last fit on this pair, and make the next. This overwrites the projections."""
        factors = self.factors
        mask = self.support.mask
        judges_last_fit = power is None and self.count > _FIT_PERIOD

        # All else that the host needs travels with the fit's own numbers, in the same wait.
        extras = [] if mask is None else [mask.all().to(s.dtype)]
        if judges_last_fit:
            extras += take_components(y_projections)
            extras += take_components(factors.project(s / vector_norm(s, math.inf)))
        fit = FactorFit(factors, extras)

        if mask is not None and fit.extras.take(1).all():
            self.support.mask = None
        if judges_last_fit:
            self._choose_power(fit.extras)
        elif power is not None:
            self.power = power
        elif self.trusted:
            self.power = _FIRST_POWER

        mean = fit.normalise_sums()
        fit.replace_bases(fit.find_bases(mean))
        factors.set_power(self.power)
        self.weight = self.weight / mean if mean else 0.0
        self.is_newly_fitted = bool(self.weight)

    def _choose_power(self, components: Cutter[Array]) -> None:
        """Set the power by how well the last fit suits a pair that came after it.

        (yᵀPy)(sᵀP⁻¹s) is least if P is a multiple of the inverse Hessian. The evidence for a power
        is the logarithm of the factor by which it lowers that product from its value at p = 0.

        Args:
            components: The host's copy of `take_components` for y, and then for s.
        """
        space = self.factors.space
        powers = np.append(0.0, _POWERS)
        y_forms = quadratic_forms(self.factors.blocks, components, powers)
        s_forms = quadratic_forms(self.factors.blocks, components, -powers)
        products = y_forms * s_forms
        evidence = np.log(products[0] / products[1:])
        if space.ranks.size > 1:  # unlike hardware could round it to another choice
            evidence = np.array(space.ranks.read(space.adopt(torch.from_numpy(evidence))))
        if not np.isfinite(evidence).all():
            return
        if self.evidence:
            evidence = (evidence + self.evidence) / 2
        self.evidence = evidence.tolist()

        needed = _EVIDENCE_TO_CONTINUE if self.power else _EVIDENCE_TO_START
        if self.forced or evidence.max() > needed:
            self.power = float(_POWERS[np.argmax(evidence + _POWER_BONUS)])
        else:
            self.power = 0.0

    @np.errstate(all="ignore")
    def factor_summaries(self) -> dict[int, FactorSummary]:
        """Return a summary of each matrix, by where it starts in the flat vector, with no wait.

        There are none unless the latest pair led to a fit.
        """
        summaries: dict[int, FactorSummary] = {}
        if not self.is_newly_fitted:
            return summaries
        # A pair's yᵀy/yᵀs is a curvature. That of a matrix is as if all of y were like its part.
        unit = self.factors.space.n * (1 - _DECAY) / (1 - _DECAY**self.count) / self.weight
        for block in self.factors.blocks:
            curvatures = block.host.trace / block.batch.sizes * unit
            conditions = [levels.max(axis=1) / levels.min(axis=1) for levels in block.host.levels]
            rows = np.stack([curvatures, *conditions], axis=1).tolist()
            for start, row in zip(block.batch.starts, rows, strict=True):
                summaries[start] = FactorSummary(*row)
        return summaries

    def state(self) -> dict[str, Any]:
        """Return all that a checkpoint needs, which later pairs leave alone."""
        record = {name: getattr(self, name) for name in _SAVED_FIELDS}
        return {**self.factors.state(), **self.support.state(), "record": record}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Kronecker":
        """Return a learner that goes on from what `state` returned."""
        support = Support.loaded(space, state)
        return cls(Factors.loaded(space, state), support, **state["record"])


class Support:
    """The entries of the vector that have had a gradient, which are the only ones that P may move.

    The factors mix the entries of a matrix, so P alone moves an entry even if its own gradient is
    always zero: a padding row, a pruned weight, the weight of a blank input. The loss does not see
    such a move, so nothing takes it back. With M the diagonal mask of the support, H₀ is therefore
    γ(MPM + I − M), which is positive definite and keeps the two sets of entries apart.

    Attributes:
        mask: True for each entry that has had a gradient. It only grows, and every rank holds all
            of it. It is None once it is known to be complete, and from then on costs nothing.
    """

    def __init__(self, mask: Tensor | None = None) -> None:
        self.mask = mask

    def include(self, gradient: Tensor) -> None:
        """Add the entries in which a gradient is not zero."""
        if self.mask is not None:
            self.mask.logical_or_(gradient)

    def restrict_(self, vectors: Tensor) -> Tensor:
        """Zero the entries outside the support, in place and along the last dimension."""
        return vectors if self.mask is None else vectors.mul_(self.mask)

    def confined(self, product: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """Multiply by MAM + (I − M), where `product` multiplies by A.

        For a vector within the support, `restrict_` of its product gives the same at less cost.
        """
        if self.mask is None:
            return product(vectors)
        return product(vectors * self.mask).where(self.mask, vectors)

    def state(self) -> dict[str, Any]:
        """Return the entry that a checkpoint needs, which is none for a complete support."""
        return {} if self.mask is None else {"support": self.mask.clone()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Support":
        """Read what `state` wrote. Formats up to 4 had no mask, and so a complete support."""
        if "support" not in state:
            return cls()
        return cls(send(state["support"], torch.bool, space.device).reshape(space.n).clone())


# The sums, and the evidence for a power.


def add_to_sums(projections: list[Projection], weight: float) -> None:
    """Add this multiple of YYᵀ and of YᵀY to the sums of each matrix Y within a vector."""
    traces = [projection.block.spectra.trace for projection in projections]
    norms = [vector_norm(projection.matrices, dim=(1, 2)) for projection in projections]
    torch._foreach_addcmul_(traces, norms, norms, value=weight)
    for block, matrices, on_left, on_right in projections:
        if on_left is not None:
            block.left.sketch.baddbmm_(on_left, matrices.mT, alpha=weight)
        if on_right is not None:
            block.right.sketch.baddbmm_(on_right, matrices, alpha=weight)


def take_components(projections: list[Projection]) -> list[Tensor]:
    """Return the sizes of a vector's parts in the eigenspaces of P, for `quadratic_forms`.

    This empties the list, so that the next vector's projections can take its memory.

    Returns:
        Up to four tensors for each batch: the sizes along a left and a right eigenvector, along a
        left one and the rest on the right, along the rest on the left and a right one, and along
        the rest on both sides. Those that need eigenvectors which a side lacks are left out.
    """
    sizes = []
    for block, rest, on_left, on_right in projections:
        if on_right is not None:
            rest.baddbmm_(on_right.mT, block.right.basis, alpha=-1)
        if on_left is not None and on_right is not None:
            on_both = block.left.basis.bmm(on_right.mT)
            on_left.baddbmm_(on_both, block.right.basis, alpha=-1)
            on_right.baddbmm_(on_both.mT, block.left.basis, alpha=-1)
            sizes.append(on_both)
        if on_left is not None:
            rest.baddbmm_(block.left.basis.mT, on_left, alpha=-1)
        sizes += [vector_norm(part, dim=2) for part in (on_left, on_right) if part is not None]
        sizes.append(vector_norm(rest, dim=(1, 2)))
    projections.clear()
    return sizes


def quadratic_forms(blocks: list[Block], components: Cutter[Array], powers: Array) -> Array:
    """Return vᵀPv for each of several powers, from the host's copy of v's `take_components`."""
    total = np.zeros(len(powers))
    exponents = -powers[:, None, None]
    for block in blocks:
        # The size of v for each pair of a left and a right eigenvalue.
        table = np.empty((block.batch.count, block.left.rank + 1, block.right.rank + 1))
        for part in (table[:, :-1, :-1], table[:, :-1, -1], table[:, -1, :-1], table[:, -1, -1]):
            part[:] = components.take(*part.shape)
        left_levels, right_levels = block.host.levels
        left = (left_levels * block.host.curvature[:, None]) ** exponents
        right = right_levels**exponents
        total += (left[..., None, :] @ table**2 @ right[..., None]).sum(axis=(1, 2, 3))
    return total


# A fit.


class _NewBasis(NamedTuple):
    """How the device is to renew one side of each matrix in a batch."""

    weights: Array  # count × rank × rank: the new basis is this times K
    eigenvalues: Array  # count × rank × 1: those of the sum, from which the sketch starts anew
    failed: _Flags  # which matrices keep their basis instead


class FactorFit:
    """One fit of the factors to their sums, which waits on the device once.

    A side's sum A is known only through its sketch K = QᵀA. Nyström's approximation A ≈ Kᵀ(KQ)⁻¹K
    has eigenvectors that are combinations of the rows of K, and so makes one step of subspace
    iteration. The weights of those combinations follow from the rank × rank matrices KQ and KKᵀ
    alone. So Q and K stay on the device: creating a fit brings these Gram matrices to the host, and
    `replace_bases` sends the weights back. Until `normalise_sums` the host's spectra are the last
    fit's, by which the caller chooses the power.

    A Gram matrix has the square of its factor's condition number, so it is formed in float64: by
    the host, if the device has no float64. All ranks go by the numbers of rank 0.

    Args:
        factors: The factors to fit.
        extras: Other tensors that the caller wants on the host, in the same wait.

    Attributes:
        extras: The host's copy of the caller's tensors, flattened and in their order.
    """

    def __init__(self, factors: Factors, extras: list[Tensor]) -> None:
        self._factors = factors
        self._sides = []  # those with eigenvectors, which are the ones to fit
        for block in factors.blocks:
            for side in block.sides:
                if side.rank:
                    # The sketch becomes that of A plus a share of A's mean eigenvalue times I.
                    mean_eigenvalues = block.spectra.trace[:, None, None] / side.sizes
                    side.sketch.addcmul_(side.basis, mean_eigenvalues, value=_EIGENVALUE_FLOOR)
                    self._sides.append(side)

        small = torch.cat([factors.spectra, *(extra.flatten() for extra in extras)])
        small, *wide_sides = _in_float64([small, *(side.vectors[:2] for side in self._sides)])
        self._sketches = [sketch for _, sketch in wide_sides]
        grams = [sketch.bmm(other.mT) for basis, sketch in wide_sides for other in (basis, sketch)]
        outgoing = torch.cat([small, *(gram.flatten() for gram in grams)])
        cutter = Cutter(to_host(factors.space.ranks.broadcast_(outgoing)).numpy())

        factors.host_spectra[:] = cutter.take(len(factors.spectra))
        self.extras = Cutter(cutter.take(len(small) - len(factors.spectra)))
        # KQ and KKᵀ for each side, of shape 2 × count × rank × rank.
        self._grams = [cutter.take(2, *gram.shape) for gram in grams[::2]]

    def normalise_sums(self) -> float:
        """Divide the traces by the sums' mean eigenvalue, set each c, and return that mean.

        Sums that have left the dtype's range are emptied instead, and the mean is then zero.
        """
        blocks = self._factors.blocks
        total = sum(float(block.host.trace.sum()) for block in blocks)
        is_finite = all(np.isfinite(with_itself).all() for _, with_itself in self._grams)
        if not (0 < total < np.inf and is_finite):
            for block in blocks:
                block.host.trace[:] = 0
            return 0.0
        mean = total / self._factors.space.n
        for block in blocks:
            block.host.trace /= mean
            curvature = block.host.trace / block.batch.sizes
            block.host.curvature[:] = np.where(curvature > 0, curvature + _CURVATURE_FLOOR, 1.0)
        return mean

    def find_bases(self, mean: float) -> list[_NewBasis]:
        """Fit each side on the host, given the mean that `normalise_sums` has returned."""
        grams = iter(self._grams)
        new_bases = []
        for batch, _, host, *sides in self._factors.blocks:
            for side, levels, own in zip(sides, host.levels, batch.own_extents, strict=True):
                if side.rank:
                    new_bases.append(_fit_side(levels, own, next(grams), host.trace, mean))
        return new_bases

    def replace_bases(self, new_bases: list[_NewBasis]) -> None:
        """Give each side its new basis, and the sketch of its sum in that basis."""
        if not new_bases:
            return
        dtype = self._factors.space.dtype
        device = self._factors.space.device
        wide_device = self._sketches[0].device
        weights = send_together([new.weights for new in new_bases], torch.float64, wide_device)
        eigenvalues = send_together([new.eigenvalues for new in new_bases], dtype, device)
        for index, side in enumerate(self._sides):
            basis = send(weights[index].bmm(self._sketches[index]), dtype, device)
            failed = new_bases[index].failed
            if failed.any():
                basis = side.basis.where(send(failed[:, None, None], torch.bool, device), basis)
            side.basis.copy_(basis)
            torch.mul(basis, eigenvalues[index], out=side.sketch)


@np.errstate(all="ignore")  # what is not finite is looked for, and left out
def _fit_side(
    levels: Array, extents: list[Extent], grams: Array, trace: Array, mean: float
) -> _NewBasis:
    """Write one side's new eigenvalues into `levels`, and return how to form its eigenvectors.

    Args:
        levels: The side's entry of `Spectra.levels`.
        extents: The dimensions of each matrix's own factor.
        grams: The side's KQ and KKᵀ, of the sums as they were before they were normalised.
        trace: The normalised traces.
        mean: What the sums were divided by. If it is zero, the last fit stays and they are emptied.
    """
    with_basis, with_itself = grams
    count, rank, _ = with_basis.shape
    if not mean:
        all_failed = np.full(count, True)
        return _NewBasis(np.zeros((count, rank, rank)), np.zeros((count, rank, 1)), all_failed)
    sizes, ranks = np.array(extents).T
    is_own = np.arange(rank) >= rank - ranks[:, None]  # and not padding
    mean_eigenvalues = trace / sizes
    units = (mean * mean_eigenvalues)[:, None, None]
    values, weights, succeeded = _nystrom(with_basis / units, with_itself / units / units, is_own)

    # A fit fails where the sum is empty, or where rounding has outweighed the floor.
    values = np.where(succeeded[:, None], values, levels[:, :-1])
    weights = np.where(succeeded[:, None, None] & is_own[:, :, None], weights / units, 0.0)

    # The directions outside the basis share the part of the trace that it leaves unexplained.
    above_floor = np.maximum(values - _EIGENVALUE_FLOOR, 0.0) * is_own
    unexplained = np.maximum(sizes - above_floor.sum(axis=1), 0.0)
    softest = np.where(is_own, values, np.inf).min(axis=1)
    rest = np.where(ranks < sizes, unexplained / (sizes - ranks) + _EIGENVALUE_FLOOR, softest)
    levels[:] = rest[:, None]
    np.copyto(levels[:, :-1], values, where=is_own)
    levels[(trace == 0) | (ranks == 0)] = 1
    return _NewBasis(weights, (above_floor * mean_eigenvalues[:, None])[..., None], ~succeeded)


def _nystrom(with_basis: Array, with_itself: Array, is_own: _Flags) -> tuple[Array, Array, _Flags]:
    """Return the ascending eigenvalues, the eigenvectors' weights on K, and which fits succeeded.

    The first two arguments are KQ and KKᵀ. With KQ = CCᵀ, the approximation is FᵀF for F = C⁻¹K.
    If FFᵀ = VΛVᵀ, its eigenvalues are Λ and its eigenvectors the rows of Λ^−½ VᵀF. Padding gets
    eigenvalues of zero, which come first.

    This uses torch, since NumPy would wake a second pool of threads that spins beside the closure.
    """
    identity = np.eye(is_own.shape[1])
    definite = torch.from_numpy(with_basis + identity * ~is_own[:, None])
    lower, errors = torch.linalg.cholesky_ex(definite)
    inverse = torch.linalg.solve_triangular(lower, torch.from_numpy(identity), upper=False)
    inner = inverse.bmm(torch.from_numpy(with_itself)).bmm(inverse.mT)  # FFᵀ
    succeeded = (errors.numpy() == 0) & np.isfinite(inner.numpy()).all(axis=(1, 2))
    inner.numpy()[~succeeded] = identity
    eigenvalues, eigenvectors = torch.linalg.eigh(inner)
    values = eigenvalues.numpy()
    weights = eigenvectors.mT.bmm(inverse).numpy() / np.sqrt(values)[:, :, None]
    return values, weights, succeeded & ((values > 0) | ~is_own).all(axis=1)


def _in_float64(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors in float64: on their device if it has that, or on the host in one copy."""
    if widest_dtype(tensors[0].device) == torch.float64:
        return [tensor.double() for tensor in tensors]
    cutter = Cutter(to_host(torch.cat([tensor.flatten() for tensor in tensors])))
    return [cutter.take(*tensor.shape) for tensor in tensors]
