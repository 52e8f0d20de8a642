"""How to tell that following a warning's advice has helped."""

import re

import numpy as np
from support import ONE_SIDED_SIGMAS, information, standard_error

import factorgraph as fg


def warning(result, doubt):
    """The text of the first of this kind, or an empty one."""
    return next((text for text in result.warnings if re.search(doubt, text)), "")


def loss(result, symbols):
    """Of each frame: the log loss of the bits, or the squared error where there are none."""
    if isinstance(np.ravel(result.prior)[0], fg.ContinuousPrior):
        return np.mean(np.abs(result.mean - symbols) ** 2, axis=-1)
    return -information(result.llr, np.ravel(result.prior)[0], symbols)


def assert_helps(doubt, advice, before, after, symbols):
    """The warning gives this advice, and goes once it is followed. The loss falls by more than chance allows."""
    assert advice in warning(before, doubt), before.warnings
    assert not warning(after, doubt), after.warnings
    assert_gains(loss(before, symbols) - loss(after, symbols))


def assert_gains(gain):
    assert gain.mean() > ONE_SIDED_SIGMAS * standard_error(gain), (gain.mean(), standard_error(gain))
