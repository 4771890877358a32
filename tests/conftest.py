import os
import tempfile

from hypothesis import HealthCheck, settings

_cache = tempfile.TemporaryDirectory()
os.environ["MARKOVNET_CACHE_DIR"] = _cache.name
os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("searching", settings.get_profile("seeded"), derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
