"""Whether the tricks in this folder are in use. Without them, a CPU takes every device's path."""

import os

import jax

# As contexts of JAX's, these two are part of the key of every `jit` inside.
# True while tracing a batch that suits elimination, is large enough to repay its compilation, and
# is never differentiated.
among_many = jax.make_user_context(False)
# True while tracing a program that every core runs a copy of.
on_each_core = jax.make_user_context(False)


def is_tuned(platform: str | None = None) -> bool:
    """Whether a program for `platform` gets them. TIBA_JAX_TUNE_CPU=0 switches them off."""
    is_wanted = os.environ.get("TIBA_JAX_TUNE_CPU") != "0"
    return is_wanted and (platform or jax.default_backend()) == "cpu"
