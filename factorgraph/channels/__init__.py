"""The two sides of message passing: the output channel at the factors, and the input channel at the variables."""

from .closed_forms import input_channel, output_channel
from .input import InputChannel
from .output import OutputChannel
from .records import Fitted, Observed, Tuning

__all__ = ["Fitted", "InputChannel", "Observed", "OutputChannel", "Tuning", "input_channel", "output_channel"]
