"""Numba kernels: arrays in, arrays out.

The Rasch kernels share their arguments:

eta    eta[i, h] is the log weight of category h of item i; -inf where there is no such category
top    top[i] is the highest category of item i
items  the positions of the items that were answered
"""
