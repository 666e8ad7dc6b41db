"""State spaces and solvers that the methods share."""
