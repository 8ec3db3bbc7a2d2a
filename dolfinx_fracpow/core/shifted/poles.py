"""The shifts that a rational Krylov space cycles through."""

from dataclasses import dataclass

from .routes import Route


@dataclass(frozen=True)
class Pole:
    """A shift, and how its systems are to be solved. A large one is in the upper half in ln λ."""

    shift: float
    route: Route
    is_large: bool = False


@dataclass(frozen=True)
class Plan:
    """The poles to cycle through, and the predicted cycles and cost of one solve."""

    poles: list[Pole]
    cycles: float
    cost: float
