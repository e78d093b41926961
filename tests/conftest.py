import matplotlib
from hypothesis import HealthCheck, settings

# Seeded and quick. No deadline, since the first example may compile a kernel.
settings.register_profile(
    "rarely",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("rarely")
matplotlib.use("Agg")
