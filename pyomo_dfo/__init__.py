"""Derivative-free solvers for Pyomo models."""
