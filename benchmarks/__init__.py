"""Measurements of speed and accuracy. `python run.py bench` runs them."""
