"""Keeping finished work, and checking that a study which resumes is still the same study."""
