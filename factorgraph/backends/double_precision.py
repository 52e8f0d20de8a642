"""What the backends that hold the whole problem in double precision share."""

from abc import abstractmethod
from functools import cached_property

from ..channels import OutputChannel
from ..numerics.arrays import Array
from ..numerics.threads import cached_without_lock
from .base import Backend


class InDoublePrecision(Backend):
    @property
    @abstractmethod
    def _least_noise_share(self) -> float:
        """As a share of the signal's power."""

    @cached_without_lock
    def _array(self) -> Array:
        return self.operator.toarray().astype(float, copy=False)

    @cached_property
    def _output(self) -> OutputChannel:
        return self.output.in_double_precision(self._least_noise_share)
