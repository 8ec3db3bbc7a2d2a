"""The stepping loop, which serves every kind of time derivative."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.errors import SolveError

from .caputo import Caputo
from .error_control import ErrorControl
from .history import History
from .krogstad import Krogstad
from .method import Method, Step
from .species import NotFiniteError
from .step_control import StalledError, StepControl
from .system import System

# An attempt whose result is far smaller than expected is repeated with tighter inner solves. Each
# repetition gains several digits, so this many reach round-off.
_MOST_REPETITIONS = 6
_ADVICE = (
    "Either the solution blows up, or F is stiff, or a species is mere noise and needs an atol. "
    "Only the fractional term is treated exactly, so move fast linear terms, such as diffusion, "
    "from F into the solver's form"
)


@dataclass
class Run:
    """The tolerances of an evolution, and what it carries from one ``advance`` to the next.

    Attributes:
        rtol: The relative error allowed in a step.
        atols: The absolute error allowed in each species.
        time_order: β.
        steps: The choice of the steps.
        elapsed: The time that has been stepped over.
        history: The past, once a run with β < 1 has begun.
        noisy: The parts that have turned out to be noise.
    """

    rtol: float
    atols: Reals
    time_order: float
    steps: StepControl
    elapsed: float = 0.0
    history: History | None = None
    noisy: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class _Trial:
    """A step, its largest relative error, and the part that has it. ``None`` is an overflow."""

    step: Step | None
    error: float
    part: int


class Trajectory:
    """One call of ``advance``, from the projection of u at ``time`` to ``t_end``.

    Attributes:
        state: The solution after the last accepted step.
        errors: The relative error of each accepted step.
        rejected: The number of steps that were tried, and then shortened.
        control: The judge of the errors.
    """

    def __init__(self, system: System, run: Run, time: float, t_end: float) -> None:
        self._system, self._run, self._t_end = system, run, t_end
        self.state = system.start(time)
        self.control = ErrorControl(
            system, self.state, t_end - time, run.rtol, run.atols, run.noisy
        )
        self.errors: list[float] = []
        self.rejected = 0

    def steps(self, dt: float | None) -> Iterator[float]:
        """Step to the end. After each accepted step, write u and yield the step's length."""
        if self.state.time == self._t_end:
            return
        method = self._method()
        is_chosen = dt is None and not method.is_exact
        span = self._t_end - self.state.time
        trials = (
            self._chosen(method)
            if is_chosen
            else self._fixed(method, dt or min(span, self._run.steps.longest))
        )
        try:
            for trial in trials:
                assert trial.step is not None
                start, end = self.state, trial.step.end
                self._system.write(end.time, end.z, end.boundaries)
                method.accept(trial.step)
                self.control.accept(start, end)
                self.errors.append(trial.error)
                self.state = end
                self._run.elapsed += end.time - start.time
                yield end.time - start.time
        except StalledError as error:
            raise SolveError(f"{error}. {_ADVICE}") from None

    def _method(self) -> Method:
        system, run, state = self._system, self._run, self.state
        load = system.load(state.time, state.z, state.boundaries)
        if system.sizes(load, is_load=True).max() == math.inf:
            raise SolveError("F holds NaN or inf there. Check its data and the range of u")
        if run.time_order == 1:
            return Krogstad(system, load)
        if run.history is None or run.history.last_step is None:
            run.history = History(run.time_order, run.rtol, state.z + state.boundaries.projection)
        return Caputo(system, load, run.history, run.rtol)

    def _chosen(self, method: Method) -> Iterator[_Trial]:
        """Yield the steps that meet the tolerance."""
        steps, part = self._run.steps, 0
        steps.begin(self._t_end - self.state.time)
        while (time := self.state.time) < self._t_end:
            may_be_noise = self.control.may_be_noise(part, self.state)
            try:
                end = steps.next_time(time, self._t_end, may_be_noise)
            except StalledError:
                if not may_be_noise:
                    raise
                self.control.give_up(part, self.state)
                steps.restart()
                steps.begin(self._t_end - time)
                continue
            trial = self._attempt(method, end, self._run.rtol)
            step, part = trial.step, trial.part
            limits = (step.is_stiff, step.most_growth) if step else (True, math.inf)
            if steps.accepts(end - time, trial.error / self._run.rtol, *limits):
                yield trial
            else:
                self.rejected += 1

    def _fixed(self, method: Method, dt: float) -> Iterator[_Trial]:
        """Yield steps of the length dt, but for the last."""
        first = self.state.time
        count = max(math.ceil((self._t_end - first) / dt - 1e-6), 1)
        for index in range(1, count + 1):
            end = self._t_end if index == count else first + index * dt
            while True:
                trial = self._attempt(method, end, math.inf)
                if trial.step and (trial.step.is_stable or trial.error <= method.garbage):
                    break
                if not (trial.step and self.control.may_be_noise(trial.part, trial.step.end)):
                    raise StalledError(
                        f"the step dt = {dt:g} is unstable; shorten it, or leave it out"
                    )
                self.control.give_up(trial.part, self.state)
            yield trial

    def _attempt(self, method: Method, end: float, acceptable: float) -> _Trial:
        """Try a step; and again, if it is acceptable but its inner solves were too loose."""
        start, control = self.state, self.control
        h, left = end - start.time, self._t_end - start.time
        for _ in range(_MOST_REPETITIONS):
            try:
                with np.errstate(all="ignore"):
                    step = method.step(start, end, control.accuracy(h, self._run.elapsed, left))
                    if not np.isfinite([step.end.sizes, step.errors]).all():
                        raise NotFiniteError
                    errors = control.errors(start, step)
            except NotFiniteError:
                return _Trial(None, math.inf, 0)
            error = float(errors.max()) * method.persistence(h, left)
            if not (control.learn(start, step) and error <= acceptable):
                break
        return _Trial(step, error, int(errors.argmax()))
