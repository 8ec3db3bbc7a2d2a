"""All species side by side, so that a method sees one vector and one equation.

A vector holds the free unknowns of each species in turn. A *part* is one component of one species;
sizes and tolerances are arrays with an entry for each part.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals

from .callbacks import Callbacks
from .recycling import Chain
from .species import Boundary, SpeciesAlgebra, StepFunctions


@dataclass(frozen=True)
class Secant:
    """How N changes along one change of z.

    Attributes:
        slope: ‖ΔN‖/‖Δz‖.
        alignment: (1 + cos θ)/2 for the angle θ between them: 0 if N damps, and 1 if it amplifies.
    """

    slope: float = 0.0
    alignment: float = 0.0


@dataclass(frozen=True)
class Boundaries:
    """The Dirichlet data of each species at one time, with w and p as vectors of the system."""

    of_species: tuple[Boundary | None, ...]
    extension: Array
    projection: Array


@dataclass(frozen=True)
class State:
    """The solution u = z + w at one time, with the size of each part."""

    time: float
    z: Array
    boundaries: Boundaries
    sizes: Reals


def _slices(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *lengths]))]


class System:
    """The equation during one call of ``advance``. Every method is collective.

    Attributes:
        has_residual: Whether some species has an F.
        may_move: Whether Dirichlet data may change with time.
        owners: The species of each part.
        groups: For each part, a number that it shares with the parts that K or M couples it to.
        weights: The diagonal of M.
        labels: The part of each unknown.
        assemblies: How often the residuals have been assembled.
        factorizations: The factors and hierarchies built so far, without those of the callbacks.
        solves: The shifted systems solved so far, without those of the callbacks.
    """

    def __init__(self, species: Sequence[SpeciesAlgebra], callbacks: Callbacks) -> None:
        self._species, self._callbacks, self.comm = species, callbacks, species[0].pencil.comm
        counts = [s.components.count for s in species]
        self._layout = list(
            zip(
                species,
                _slices([s.pencil.local_size for s in species]),
                _slices(counts),
                strict=True,
            )
        )
        self.has_residual = not all(s.equation.residual.is_zero for s in species)
        self.may_move = callbacks.sets_time and any(s.equation.discretisation.bcs for s in species)
        self.owners = np.repeat(np.arange(len(species)), counts)
        self.groups = np.concatenate([s.components.groups + p.start for s, _, p in self._layout])
        self.labels = np.concatenate([s.components.labels + p.start for s, _, p in self._layout])
        self.weights = np.concatenate([s.pencil.M_diagonal for s in species])
        self.assemblies = self.factorizations = self.solves = 0

    def count_work(self) -> None:
        """Take over the operators' counts, before a callback's own solve could."""
        for species in self._species:
            work = species.operator.take_work()
            self.factorizations += work.factorizations + work.hierarchies
            self.solves += work.solves

    def _set_time(self, time: float) -> None:
        self.count_work()
        self._callbacks.set_time(time)

    def start(self, time: float) -> State:
        """Return the state of the projection of u."""
        self._set_time(time)
        boundaries = self._joined([species.boundary(None) for species in self._species])
        pairs = zip(self._species, boundaries.of_species, strict=True)
        return self.state(time, np.concatenate([s.initial(b) for s, b in pairs]), boundaries)

    def state(self, time: float, z: Array, boundaries: Boundaries) -> State:
        """Return a state. With Dirichlet data, no part counts as smaller than their extension."""
        sizes = self.sizes(z + boundaries.extension)
        if any(boundaries.of_species):
            sizes = np.maximum(sizes, self.sizes(boundaries.extension))
        return State(time, z, boundaries, sizes)

    def boundaries(self, time: float, known: Boundaries) -> Boundaries:
        """Return the Dirichlet data at a time, which are ``known`` itself if they are the same."""
        if not self.may_move:
            return known
        self._set_time(time)
        found = [s.boundary(b) for s, b in zip(self._species, known.of_species, strict=True)]
        is_same = all(new is old for new, old in zip(found, known.of_species, strict=True))
        return known if is_same else self._joined(found)

    def _joined(self, found: list[Boundary | None]) -> Boundaries:
        blocks = [
            np.zeros((2, s.pencil.local_size)) if b is None else [b.extension, b.projection]
            for s, b in zip(self._species, found, strict=True)
        ]
        return Boundaries(tuple(found), *np.concatenate(blocks, axis=1))

    def write(self, time: float, z: Array, boundaries: Boundaries) -> None:
        """Set the time, and each u to z + w."""
        self._set_time(time)
        x = z + boundaries.extension
        for species, unknowns, _ in self._layout:
            species.equation.write(x[unknowns])

    def load(self, time: float, z: Array, boundaries: Boundaries) -> Array:
        """Return M N = −F."""
        load = np.zeros_like(z)
        if self.has_residual:
            self.write(time, z, boundaries)
            self._callbacks.stage(time)
            self.assemblies += 1
            for species, unknowns, _ in self._layout:
                if not species.equation.residual.is_zero:
                    load[unknowns] = -species.equation.residual.load()
        return load

    def sizes(self, x: Array, is_load: bool = False) -> Reals:
        """Return the mass norm of each part of coefficients or of a load; inf unless finite."""
        return np.concatenate([s.components.sizes(x[i], is_load) for s, i, _ in self._layout])

    def secant(self, load: Array, x: Array, scales: Reals) -> Secant:
        """Return the secant of N from the load M ΔN for Δz = x, with each part over its scale."""
        weighted = np.concatenate([s.pencil.M @ x[i] for s, i, _ in self._layout])
        change, step = (relative_norm(self.sizes(b, True), scales) for b in (load, weighted))
        if not (0 < change < math.inf and 0 < step < math.inf):
            return Secant()
        diagonal = relative_norm(self.sizes(load / change + weighted / step, True), scales)
        return Secant(change / step, diagonal**2 / 4)

    def peaks(self, g: Callable[[Reals, Reals], Reals]) -> Reals:
        """Return, for each part, the largest value of g(L, S) on the spectrum. Not collective."""
        return np.array([species.peak(g) for species in self._species])[self.owners]

    def coefficients(self, load: Array, guess: Array, h: float, allowed: Reals) -> Array:
        """Return M⁻¹ load − guess, so closely that h S times its error is allowed."""
        return np.concatenate(
            [s.coefficients(load[i], guess[i], h, allowed[p]) for s, i, p in self._layout]
        )

    def apply(
        self,
        g: StepFunctions,
        vectors: Sequence[Array] | Array,
        allowed: Reals,
        chain: Chain | None = None,
    ) -> Array:
        """Return the rows Σ_k g[j, k](L, S) vectors[k], within the error allowed in each part."""
        block = np.asarray(vectors)
        return np.hstack([s.apply(g, block[:, i], allowed[p], chain) for s, i, p in self._layout])

    def close_chain(self) -> None:
        """Tell the Krylov spaces that the chained sums of the last attempt are the solution."""
        for species in self._species:
            species.spaces.accept()


def relative_norm(sizes: Reals, scales: Reals) -> float:
    """Return the Euclidean norm of sizes over scales, without the parts whose scale is 0."""
    return float(np.hypot.reduce(sizes[scales > 0] / scales[scales > 0], initial=0.0))
