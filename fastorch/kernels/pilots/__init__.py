"""Estimate paths from pilots, which for one user are y[m, t] = Σ gain · a[m] · d[t] + noise.

The noise has power 1. Both a and d are exp(j2π point·direction), with points and directions written
as x + jy.
"""
