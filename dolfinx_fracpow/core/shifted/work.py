"""Counts of the work on shifted systems."""

from dataclasses import dataclass, field, replace


@dataclass
class Work:
    """The work since it was last taken, and the routes that did the solves."""

    factorizations: int = 0
    hierarchies: int = 0
    solves: int = 0
    iterations: int = 0
    routes: set[str] = field(default_factory=set)

    def count(self, route: str, solves: int, iterations: int) -> None:
        """Add some solves, with the inner iterations that they took together."""
        self.routes.add(route)
        self.solves += solves
        self.iterations += iterations

    def take(self) -> "Work":
        """Return the counts, and start again from nothing."""
        taken = replace(self)
        self.factorizations = self.hierarchies = self.solves = self.iterations = 0
        self.routes = set()
        return taken
