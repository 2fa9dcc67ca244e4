"""Programs are kept on disk, never give a stale answer, and hold no data of the user's."""

import errno
import io
import os
import platform
import shutil
import stat
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxssm as ssm
from jaxssm._batch.executor import Job, Options
from jaxssm._batch.progress import run_job
from jaxssm._compilation import disk_cache, fingerprint, notice, program
from tests.compiling import compilations

pytestmark = pytest.mark.any_compiler

Y = np.array([0.3, -1.2, 0.8])
SECRET = np.array([12345.678901, 23456.789012, 34567.890123])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("JAXSSM_CACHE", "JAXSSM_CACHE_MB"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "jaxssm"


def afresh(function, *arguments):
    """The result, as a process with nothing in memory finds it, and how much it compiled."""
    program._in_memory().clear()
    with compilations() as names:
        return np.asarray(function(*arguments)), len(names)


def inverse():
    """A small program of jaxssm's own, which calls LAPACK."""
    return ssm.recursive_inverse(np.eye(2), 2 * np.eye(2), steps=1)


def compiled_for_inverse():
    value, count = afresh(inverse)
    assert_allclose(value, np.eye(2) / 2)
    return count


def entries(folder):
    return sorted(folder.iterdir()) if folder.exists() else []


def shifted(shift):
    """The likelihood of a user's model: independent normals around `shift(model, step)`."""

    class Shifted(ssm.AbstractStateSpace):
        a: float = ssm.real(default=1.0)
        b: float = ssm.real(default=2.0)
        name: str = eqx.field(default="confidential-name", static=True)

        def initial_law(self):
            return ssm.Gaussian(0.0, 0.5)

        def transition_law(self, x, step):
            return ssm.Gaussian(0 * x, 0.5)

        def observation_law(self, x, step):
            return ssm.Gaussian(x + shift(self, step), 0.5)

    return lambda: ssm.log_likelihood(Shifted(), Y, method=ssm.Extended())


def test_a_program_is_compiled_once_and_only_its_owner_can_read_it(folder):
    before = dict(jax.config.values)
    compiled_for_inverse()
    assert compiled_for_inverse() == 0
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, *entries(folder))] == [0o700, 0o600]
    assert jax.config.values == before


@pytest.mark.parametrize("x64", [False, True])
def test_two_parts_are_compiled_on_two_threads_under_the_callers_precision(folder, x64):
    """The second part takes the result of the first, which has a weakly typed number in it."""
    two = program.ProgramInTwoParts(
        lambda x: {"sum": x.sum(), "half": jnp.asarray(0.5)},
        lambda first, x: first["half"] * x + first["sum"],
        "a test",
    )
    with jax.enable_x64(x64):
        (found, count), (again, recount) = afresh(two, Y), afresh(two, Y)
        assert found.dtype == two.jitted(Y).dtype == (np.float64 if x64 else np.float32)
    assert_allclose([found, again], [Y / 2 + Y.sum()] * 2, rtol=1e-5)
    assert (count, recount, len(entries(folder))) == (2, 0, 2)


def test_a_folder_that_others_could_read_is_closed_to_them(folder):
    folder.mkdir(mode=0o755)
    compiled_for_inverse()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("mode", [0o020, 0o002])
@pytest.mark.parametrize("part", ["folder", "entry"])
def test_what_others_could_have_written_is_not_read(folder, part, mode):
    compiled_for_inverse()
    path = folder if part == "folder" else entries(folder)[0]
    path.chmod(path.stat().st_mode | mode)
    assert compiled_for_inverse() == 1


def test_the_folder_of_another_user_is_neither_read_nor_written(folder, monkeypatch):
    compiled_for_inverse()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiled_for_inverse() == 1
    disk_cache.write("other", b"content")
    assert len(entries(folder)) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:-100], lambda x: x[:5000] + bytes([x[5000] ^ 1]) + x[5001:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_costs_one_compilation(folder, damage):
    compiled_for_inverse()
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiled_for_inverse(), compiled_for_inverse()] == [1, 0]


def test_an_entry_that_is_whole_but_cannot_be_loaded_costs_one_compilation(folder):
    compiled_for_inverse()
    disk_cache.write(entries(folder)[0].stem, b"not a program")
    assert [compiled_for_inverse(), compiled_for_inverse()] == [1, 0]


def test_an_entry_under_the_name_of_another_is_not_read(folder):
    disk_cache.write("first", b"content")
    shutil.copy2(folder / "first.program", folder / "second.program")
    assert [disk_cache.read("first"), disk_cache.read("second")] == [b"content", None]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_costs_only_the_compilation(folder, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", refuse)
    compiled_for_inverse()
    assert compiled_for_inverse() == 1
    assert entries(folder) == []


def test_a_file_in_the_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    compiled_for_inverse()
    assert folder.read_text() == "mine"


def test_the_entries_used_longest_ago_are_removed_at_the_size_limit(folder, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE_MB", "0.0035")
    for age, key in enumerate("abc"):
        disk_cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.txt").write_text("mine")
    assert disk_cache.read("a") == bytes(1000)
    disk_cache.write("d", bytes(1000))
    disk_cache.write("too large", bytes(4000))
    assert [x.stem for x in entries(folder)] == ["a", "c", "d", "notes"]


def test_a_size_limit_that_is_no_number_is_named(monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE_MB", "1GB")
    with pytest.warns(UserWarning, match="JAXSSM_CACHE_MB must be a number from 0, but is '1GB'"):
        disk_cache.write("a", b"content")
    assert disk_cache.read("a") == b"content"


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE", "0")
    compiled_for_inverse()
    assert compiled_for_inverse() == 1
    assert not folder.exists()


@pytest.mark.parametrize(
    "setting",
    [lambda: jax.default_matmul_precision("bfloat16"), lambda: jax.enable_x64(False)],
    ids=["precision", "x64"],
)
def test_other_settings_of_jax_get_another_program(folder, setting):
    compiled_for_inverse()
    with setting():
        inverse()
    assert len(entries(folder)) == 2


def test_other_flags_another_processor_or_another_jax_get_another_program(folder, monkeypatch):
    compiled_for_inverse()
    with jax.log_compiles():
        assert compiled_for_inverse() == 0
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert compiled_for_inverse() == 1
    monkeypatch.setattr(platform, "machine", lambda: "another")
    fingerprint._installation.cache_clear()
    assert compiled_for_inverse() == 1
    monkeypatch.setattr(jax, "__version__", "another")
    fingerprint._installation.cache_clear()
    assert compiled_for_inverse() == 1
    fingerprint._installation.cache_clear()


def test_a_patched_model_of_jaxssms_is_not_taken_for_the_original(monkeypatch):
    def likelihood():
        return ssm.log_likelihood(ssm.StochasticVolatility(), Y, method=ssm.Extended())

    with pytest.warns(ssm.AccuracyWarning):
        assert_allclose(afresh(likelihood)[0], norm.logpdf(Y).sum())
    law = ssm.Gaussian(1.0, 1.0)
    monkeypatch.setattr(ssm.StochasticVolatility, "observation_law", lambda *_: law)
    jax.clear_caches()
    with pytest.warns(ssm.AccuracyWarning):
        assert_allclose(likelihood(), norm.logpdf(Y, 1).sum())


def test_a_users_model_is_compiled_again_exactly_when_its_code_changes():
    for shift, mean, compiles in [
        (lambda model, step: model.a, 1, True),
        (lambda model, step: model.a, 1, False),
        (lambda model, step: model.b, 2, True),
        (lambda model, step: model.b + 0.5, 2.5, True),
        (lambda model, step: model.b + 1.5, 3.5, True),
    ]:
        value, count = afresh(shifted(shift))
        assert_allclose(value, norm.logpdf(Y, mean).sum())
        assert (count > 0) == compiles


def test_arrays_that_a_model_closes_over_are_read_anew_and_never_stored(folder):
    for table in (SECRET, SECRET + 1):
        value, count = afresh(shifted(lambda _, step, table=table: jnp.asarray(table)[step.index]))
        assert_allclose(value, norm.logpdf(Y, table).sum())
    assert count == 0
    (entry,) = entries(folder)
    for secret in (SECRET[1].tobytes(), b"confidential", Path(__file__).name.encode()):
        assert secret not in entry.read_bytes()


@pytest.mark.parametrize("kind", ["inner jit", "callback"])
def test_a_program_that_would_hold_the_users_arrays_or_functions_is_not_stored(folder, kind):
    lookup = jax.jit(lambda index: jnp.asarray(SECRET)[index])

    def shift(model, step):
        if kind == "inner jit":
            return lookup(step.index)
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(
            lambda i: SECRET[int(i)], shape, step.index, vmap_method="sequential"
        )

    assert_allclose(shifted(shift)(), norm.logpdf(Y, SECRET).sum())
    assert entries(folder) == []


def test_an_entry_holds_no_values_names_or_paths(folder):
    data = pd.Series(SECRET, pd.date_range("2020", periods=3), name="confidential")
    afresh(lambda: ssm.filter(ssm.LocalLevel(SECRET[0], SECRET[1]), data).mean)
    (entry,) = entries(folder)
    for secret in (SECRET[1].tobytes(), b"confidential", str(Path(__file__).parent).encode()):
        assert secret not in entry.read_bytes()


SCRIPT = """
import jax, numpy as np, jaxssm as ssm
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **x: events.append((name, x)))
value = ssm.recursive_inverse(np.eye(2), 2 * np.eye(2), steps=1)
mine = [name for name, x in events if "inverse_by_recursion" in x.get("fun_name", "")]
print(np.asarray(value)[0, 0].round(3), "compiled" if mine else "loaded")
"""


def processes(count, cwd=None, **variables):
    """What that many new processes print, when they run at once."""
    options = {"cwd": cwd, "env": os.environ | variables, "stdout": subprocess.PIPE, "text": True}
    running = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(count)]
    return [process.communicate()[0].strip() for process in running]


def test_a_new_process_traces_nothing_until_jaxssm_is_edited(tmp_path, folder):
    package = shutil.copytree(ssm.__path__[0], tmp_path / "copy" / "jaxssm")
    assert "0.5 compiled" in (both := processes(2, package.parent))
    assert set(both) <= {"0.5 compiled", "0.5 loaded"}
    assert len(entries(folder)) == 1
    assert processes(1, package.parent) == ["0.5 loaded"]
    source = package / "_estimation" / "information_matrices.py"
    source.write_text(source.read_text().replace("x) + first, 0 * first", "x) + first, 2 * first"))
    assert processes(1, package.parent) == ["1.0 compiled"]


def test_a_cache_that_the_user_has_set_up_is_used_in_its_place(tmp_path, folder):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}
    assert processes(1, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0", **own) == ["0.5 compiled"]
    assert any("inverse_by_recursion" in x.name for x in entries(tmp_path / "own"))
    assert not folder.exists()


@pytest.mark.parametrize(
    ("terminal", "seconds", "says"), [(True, 0.0, True), (False, 0.0, False), (True, 60.0, False)]
)
def test_a_long_compilation_says_so_in_a_terminal(monkeypatch, terminal, seconds, says):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(notice, "_SECONDS_BEFORE_NOTICE", seconds)
    compiled_for_inverse()
    inverse()
    time.sleep(0.05)
    assert screen.getvalue().count("jaxssm is compiling an inverse by recursion.") == says


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_no_entry_holds_the_type_of_a_random_key(folder, impl):
    # JAX would reuse an unpickled copy of it for the user's keys, which `poisson` then refuses.
    key = jax.random.key(0, impl=impl)

    def keys_of_a_job():
        job = Job(lambda key, index, _: jax.random.fold_in(key, index), key, None, 2, 1)
        found = run_job(job, Options())
        assert found.dtype == key.dtype
        return jax.random.key_data(found[1])

    for _ in range(2):
        assert_allclose(afresh(keys_of_a_job)[0], jax.random.key_data(jax.random.fold_in(key, 1)))
    assert entries(folder)
    assert not any(b"PRNGImpl" in entry.read_bytes() for entry in entries(folder))


def test_a_loop_accepts_the_result_of_a_loaded_program(folder):
    # From version 0.12, JAX compares the layouts in a loop by identity, which pickling can lose.
    first = inverse()
    jax.clear_caches()
    np.testing.assert_allclose(jax.lax.fori_loop(0, 2, lambda _, x: x + 1, inverse()), first + 2)
