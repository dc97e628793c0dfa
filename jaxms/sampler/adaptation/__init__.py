"""Finds the modes of a posterior, and a tuning under which every chain moves freely among them.

It hands jobs to a `Pilot` and returns values. It reads no clock and keeps no state, so a seed always gives the same.
"""
