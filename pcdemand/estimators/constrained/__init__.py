"""Smooth programs with as many equations as unknowns beyond the parameters, and two ways to solve them."""
