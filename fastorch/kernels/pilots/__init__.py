"""Paths from pilots: one user's pilots are y[m, t] = Σ gain · a[m] · d[t] + noise of power 1.

Both a and d are exp(j2π point·direction), with points and directions x + jy.
"""
