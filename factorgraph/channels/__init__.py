"""The two sides of message passing: the output channel at the factors, and the input channel at the variables."""

from .closed_forms import continuous_channel, input_channel, output_channel
from .input import InputChannel, TwoSidedInput
from .output import OutputChannel
from .prior_checker import check_prior
from .records import Beyond, Fitted, Observed, Tuning

__all__ = [
    "Beyond",
    "Fitted",
    "InputChannel",
    "Observed",
    "OutputChannel",
    "Tuning",
    "TwoSidedInput",
    "check_prior",
    "continuous_channel",
    "input_channel",
    "output_channel",
]
