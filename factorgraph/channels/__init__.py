"""The two sides of message passing: the output channel at the factors, and the input channel at the variables."""

from .closed_forms import input_channel, output_channel
from .input import InputChannel, TwoSidedInput
from .output import OutputChannel
from .records import Beyond, Fitted, Observed, Tuning

__all__ = [
    "Beyond",
    "Fitted",
    "InputChannel",
    "Observed",
    "OutputChannel",
    "Tuning",
    "TwoSidedInput",
    "input_channel",
    "output_channel",
]
