"""Simulation: Krivulin's recursions for the times of arrival and departure (chapters 3 and 4)."""
