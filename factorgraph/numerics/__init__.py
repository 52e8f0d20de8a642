"""Numerical tools that know nothing of factor graphs."""
