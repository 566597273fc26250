"""Conditional evolution: simulated detectors, and filters for recorded data.

The trajectory *loop* takes a *batch* of conditional states along a *grid* of fixed steps, and a
*detector* makes each step.
"""
