"""What the streams of all kinds of data share."""

from typing import Any

import numpy as np

from spiketorch.checks import InputError, require


class Stream:
    """Gives the scores of a model while its input arrives. `Model.stream` returns one.

    `dt` is the length of a step in ms. If the inputs have names, `input_names` gives their order.
    """

    def __init__(self, *, dt: float, inputs: int, input_names: tuple[str, ...] = ()) -> None:
        self.dt = dt
        self.input_names = input_names
        self._inputs = inputs
        self.reset()

    def reset(self) -> None:
        """Forget all earlier input, and begin a new trial."""
        self._shape: tuple[int, ...] | None = None

    def step(self, x: Any) -> np.ndarray:
        """Take the next step of raw input `[inputs]`, and return each run's scores so far, `[runs, outputs]`.

        Input `[trials, inputs]` is a step of several trials at once, and gives `[runs, trials, outputs]`.
        """
        given = self._as_array(x)
        by_trial = given.reshape(-1, self._inputs)
        if self._shape is None:
            self._begin(len(by_trial))
            self._shape = given.shape
        elif given.shape != self._shape:
            raise InputError(f"x has the shape {list(given.shape)}, but the earlier steps had {list(self._shape)}")
        scores = self._advance(by_trial)
        return scores if given.ndim == 2 else scores[:, 0]

    @property
    def answer(self) -> Any:
        """The joint answer of the runs after the last step: a label, or values in their own units."""
        require(self._shape is not None, "the stream has no answer before its first step")
        assert self._shape is not None
        answers = self._joint_answers()
        return answers if len(self._shape) == 2 else answers[0]

    def _as_array(self, x: Any) -> np.ndarray:
        try:
            given = np.asarray(x.detach().cpu() if hasattr(x, "detach") else x, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"x must be an array of numbers: {error}") from error
        if given.ndim not in (1, 2) or given.shape[-1] != self._inputs or not given.size:
            raise InputError(f"x must be one step of {self._inputs} inputs, but it has the shape {list(given.shape)}")
        require(np.isfinite(given).all(), "x holds NaN or infinity")
        return given

    def _begin(self, trials: int) -> None:
        """Prepare so many trials from rest."""
        raise NotImplementedError

    def _advance(self, x: np.ndarray) -> np.ndarray:
        """Take a step `[trials, inputs]`, and return the scores `[runs, trials, outputs]`."""
        raise NotImplementedError

    def _joint_answers(self) -> Any:
        """Return the answer for each trial."""
        raise NotImplementedError


def require_counts(x: np.ndarray) -> None:
    require((x >= 0).all() and not (x % 1).any(), "x must be the number of spikes of each neuron in one step")
