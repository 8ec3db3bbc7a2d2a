"""A power of A that is more accurate than the operator's ``rtol`` asks."""

from typing import Any

from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.strategies.power import Power
from dolfinx_fracpow.core.strategies.strategy import Request


def tight_power(operator: Operator, alpha: float, rtol: float) -> Power:
    """Return A^-α for many loads, with a tolerance of its own. It shares the operator's solvers."""

    class TightRequest(Request):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.rtol = rtol

    class TightPower(Power):
        request_type = TightRequest

    return TightPower(operator, alpha, Minimax(), operator.settings.strategy, is_reused=True)
