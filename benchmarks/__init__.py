"""Simulation and speed studies. They are not part of the installed package."""
