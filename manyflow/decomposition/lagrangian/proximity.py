"""The proximal parameter t: how far the bundle method may step from its centre."""

from dataclasses import dataclass

_LARGE_ERROR = 3.0  # A new piece with this many times the aggregate's error was found too far out.
_REASONABLE = 0.1  # Of the target, the least gain that should be predicted for a step.


@dataclass
class Proximity:
    """The heuristics fit a parabola along the last step and take t from its top.

    Left alone they let t dwindle. A long-term strategy keeps a `target`, the relative accuracy
    now aimed at, which falls only once it has been reached. When the predicted gain is small
    beside it, the `soft` strategy forbids a decrease of t and the `hard` one forces an increase.
    """

    t: float
    strategy: str
    target: float = 1e-2
    streak: int = 0
    """Serious steps in a row or, if negative, null steps."""

    def __post_init__(self) -> None:
        self._reference = self.t

    def measure(self, squared_norm: float, error: float) -> float:
        """What could still be gained, by the aggregate piece, within a generous step."""
        return 10 * max(self._reference, self.t) * squared_norm + error

    def update(
        self, serious: bool, ratio: float, new_error: float, norm: float, error: float, size: float
    ) -> None:
        """`ratio` is the actual gain over the predicted, and `size` that of the dual.

        The aggregate piece has a squared `norm` and an `error` at the centre, as the new piece has
        a `new_error`.
        """
        while self.measure(norm, error) <= self.target * size and self.target > 1e-16:
            self.target /= 10
        wanted = _REASONABLE * self.target * size
        timid = self.strategy != "heuristic" and self.t * norm + error < wanted
        top = self.t / (2 * max(1 - ratio, 0.05))
        self.streak = max(self.streak + 1, 1) if serious else min(self.streak - 1, -1)
        if serious:
            self.t = max(top, self.t * (2 if self.streak > 3 else 1))
            self._reference = (self._reference * self.t) ** 0.5
        elif new_error > _LARGE_ERROR * error and self.streak < -2 and not timid:
            self.t, self.streak = max(top, self.t / 5), 0
        if timid and self.strategy == "hard" and norm > 0:
            self.t = max(self.t, min((wanted - error) / norm, 10 * self.t))
