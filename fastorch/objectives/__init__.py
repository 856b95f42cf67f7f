"""Objectives and constraints on channel matrices. Nothing here computes a channel."""
