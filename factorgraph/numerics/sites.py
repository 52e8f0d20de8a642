"""The one precision that all symbols' sites share in vector AMP, and in its theory."""

from typing import Any

import numpy as np

#: A belief's variance over its cavity's is kept between these, so that a site's precision is positive and finite.
LEAST_SHARE, MOST_SHARE = 1e-4, 0.99


def site_precision(cavity_precision: Any, variance: Any) -> Any:
    """That of the Gaussian which turns a cavity into a belief of this variance."""
    return cavity_precision * (1 / np.clip(cavity_precision * variance, LEAST_SHARE, MOST_SHARE) - 1)
