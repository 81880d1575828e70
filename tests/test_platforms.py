"""What differs on an accelerator, as far as a CPU can show it."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from tiba_jax.cpu.switch import is_tuned
from tiba_jax.known import KNOWN
from tiba_jax.studies.chunks import chunked as chunks
from tiba_jax.studies.chunks import memory


def lowered(model, method, platform):
    batch = jax.jit(jax.vmap(lambda k: tiba.solve(model(k), method)(1.0)))
    return batch.trace(jnp.ones(2048)).lower(lowering_platforms=(platform,)).as_text()


def test_the_path_follows_the_target_and_not_the_default_backend(monkeypatch):
    case = KNOWN["Mapped"].model, tiba.Mapped(16)
    for_cuda = lowered(*case, "cuda")
    assert "cusolver" in for_cuda and "stablehlo.while" not in for_cuda
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # LU has one loop, over its pivots. The others are those of elimination.
    assert (lowered(*case, "cpu").count("stablehlo.while") > 1) == is_tuned()


@pytest.mark.parametrize("name", KNOWN)
def test_a_tpu_refuses_float64_and_names_the_remedy(name):
    with pytest.raises(ValueError, match="TPU cannot solve in float64.*jax_enable_x64"):
        lowered(KNOWN[name].model, KNOWN[name].method, "tpu")


def squares(chunk_size):
    def member(rows, _shared):
        return jnp.sum(jnp.sort(rows[0] ** 2 * jnp.ones(1000))[:1])

    rows = [jax.ShapeDtypeStruct((), float)]
    return chunks.Chunked(member, rows, (), jax.devices()[:1], chunk_size)


def running_out(monkeypatch, largest):
    """Programs for more members than that fail as a device does."""
    original = chunks.Chunked._compile

    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    def compile(self, block, blocks=1):
        program = original(self, block, blocks)
        return program._replace(compiled=fail) if block > largest else program

    monkeypatch.setattr(chunks.Chunked, "_compile", compile)


def test_chunks_are_halved_until_they_fit(monkeypatch):
    running_out(monkeypatch, largest=5)
    chunked, done = squares(16), []
    np.testing.assert_array_equal(
        chunked(50, [np.arange(50.0)], (), done.append), np.arange(50) ** 2
    )
    assert chunked.program.block == 4 and sum(done) == 50


def test_a_member_that_cannot_fit_has_a_remedy(monkeypatch):
    running_out(monkeypatch, largest=0)
    with pytest.raises(MemoryError, match="One member.*`panels`"):
        squares(2)(5, [np.arange(5.0)], (), lambda _: None)


def test_a_devices_chunk_is_sized_by_the_compilers_analysis(monkeypatch):
    monkeypatch.setenv("TIBA_JAX_TUNE_CPU", "0")
    monkeypatch.setattr(memory, "UNREPORTED_MEMORY", 10**7)
    chunked = squares(None)
    chunked.prepare(10**6)
    assert 10**7 / 8 < memory.bytes_of(chunked.program.compiled) <= 10**7 / 2
    busy = SimpleNamespace(memory_stats=lambda: dict(bytes_limit=10**7, bytes_in_use=75 * 10**5))
    block = chunked.program.block
    assert memory.fitting_block(busy, chunked.program.compiled, block) == block // 4
