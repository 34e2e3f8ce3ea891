"""Derivative-free solvers for CasADi models."""
