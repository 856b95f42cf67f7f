import os

# The suite runs on two workers; more threads than that only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from hypothesis import settings

settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=20)
settings.load_profile("quick")
