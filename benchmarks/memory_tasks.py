"""Generated sequences whose targets depend on inputs that lie 100 steps or more in the past."""

import numpy as np

_TRIALS = 600


def recall(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One of four inputs fires a short burst. After 100 steps of noise on four others, the last 10 steps name it."""
    x, y, cue = np.zeros((_TRIALS, 120, 8), bool), np.full((_TRIALS, 120), -1), rng.integers(4, size=_TRIALS)
    x[..., 4:] = rng.random((_TRIALS, 120, 4)) < 0.1
    x[np.arange(_TRIALS), :10, cue] = rng.random((_TRIALS, 10)) < 0.7
    y[:, 110:] = cue[:, None]
    return x, y


def match(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each trial has two bursts, 100 to 130 steps apart, amid noise. Its label says whether they are on one input."""
    x, cues = rng.random((_TRIALS, 160, 6)) < 0.02, rng.integers(2, size=(_TRIALS, 2))
    for trial, (first, second) in enumerate(cues):
        start = rng.integers(10)
        x[trial, start : start + 5, first] = x[trial, start + rng.integers(105, 136) :][:5, second] = True
    return x, (cues[:, 0] == cues[:, 1]).astype(int)


def hold(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A real value is shown in the first five steps, beside noise. It is the target from step 105 on."""
    x, y, value = rng.normal(size=(_TRIALS, 125, 2)), np.full((_TRIALS, 125, 1), np.nan), rng.uniform(-1, 1, _TRIALS)
    x[:, :5, 0], x[:, 5:, 0], y[:, 105:, 0] = value[:, None], 0, value[:, None]
    return x, y


def echo(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The target is the input of 100 steps ago, which is noise that was smoothed over some 20 steps."""
    x = np.apply_along_axis(np.convolve, 1, rng.normal(size=(_TRIALS, 289)), np.hanning(40), "valid")[..., None]
    return x, np.concatenate([np.full((_TRIALS, 100, 1), np.nan), x[:, :-100]], 1)


MEMORY_TASKS = {each.__name__: each for each in (recall, match, hold, echo)}
