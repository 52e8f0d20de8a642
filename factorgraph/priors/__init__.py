"""Alphabets and their beliefs."""

from .base import Prior
from .binary import Binary
from .constellation import Constellation

__all__ = ["Binary", "Constellation", "Prior"]
