import os

from hypothesis import settings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")  # the matrices are small, and tests run side by side

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
