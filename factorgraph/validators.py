"""Checks for the attrs fields of your own models, likelihoods and ansätze. Their errors name the field and the mend.

`finite`, `non_negative` and `positive` are validators as they stand; `count`, `within` and `one_of` make one.
`check_number` checks a value directly. An array field takes the converter `read_only`, and ``eq=SAME_ARRAY``.

Examples
--------
>>> @attrs.frozen
... class Settings:
...     users: int = fg.parameter(500, "Number of users.", fg.validators.count())
>>> Settings(users=0)
Traceback (most recent call last):
ValueError: users must be a whole number of at least 1, not 0
"""

from .numerics.arrays import SAME_ARRAY, read_only
from .numerics.checks import check_number, count, finite, non_negative, one_of, positive, within

__all__ = ["SAME_ARRAY", "check_number", "count", "finite", "non_negative", "one_of", "positive", "read_only", "within"]
