import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import settings

# Compilation takes nearly all of the tests' time. Subprocesses inherit this.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 10):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(20_000)  # tracing makes many objects that live, and each collection visits them
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


_compilations = []


def _listen(name, _duration, **details):
    if name.endswith("backend_compile_duration"):
        _compilations.append(details)


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """A list that gains an entry for each XLA compilation."""
    _compilations.clear()
    return _compilations
