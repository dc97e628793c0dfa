"""Simulation, batches of series, recovery studies and calibration."""
