"""Brandwajn and Begin's reduced state: follow one server, and average the rest (chapter 8)."""

from qlib.reduced.steady import Solution, solve_levels
from qlib.reduced.tail import asymptotic_tail

__all__ = ["Solution", "asymptotic_tail", "solve_levels"]
