"""What the user chose, in the form that every layer reads."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Settings:
    """The user's choices that do not depend on the function, checked."""

    rtol: float
    prefix: str
    options: dict[str, object] = field(default_factory=dict)
    spectrum: tuple[float, float] | None = None
    delta: float | None = None
    strategy: str = "recurrence"
    shift_groups: int = 1
    factor_memory: float | None = None
    symmetric: bool = True
    progress: bool | None = False
