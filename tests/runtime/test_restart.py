"""Checkpoints, resuming and warm starts, on one rank."""

import itertools
import shutil

import h5py
import numpy as np
import pytest
from cases import FEATURES, lopsided, paper, solve_in_pieces
from commands import contents
from reference import residual

import pmfg


def assert_identical(found, wanted):
    assert found.outcome == wanted.outcome
    for name in ("rho", "phi", "flux", "residuals"):
        np.testing.assert_array_equal(getattr(found, name)[:], getattr(wanted, name)[:])


@pytest.mark.parametrize("method", ["auto", "pdhg", "pdhg-plain", "split", "split-plain"])
def test_three_cuts_change_no_bit(method, tmp_path):
    problem = lopsided([5, 4], steps=3, method=method, tolerance=1e-7, max_iterations=100_000)
    whole = pmfg.solve(problem)
    assert whole.converged
    assert_identical(solve_in_pieces(problem, tmp_path, [1, 7, whole.iterations - 1]), whole)
    with h5py.File(tmp_path / "solution.h5") as file:
        assert file.attrs["resumed_at"] == whole.iterations - 1
    assert not list(tmp_path.glob("checkpoint*"))


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_through_checkpoints(name, tmp_path):
    problem = lopsided(**FEATURES[name])
    whole = pmfg.solve(problem)
    assert_identical(solve_in_pieces(problem, tmp_path, [2, whole.iterations - 4, whole.iterations - 1]), whole)


def test_a_cut_after_every_iteration_of_every_phase(tmp_path):
    problem = paper(cells=[26, 7], steps=6, viscosity=0, epsilon=0.01, beta=1.7, tolerance=1e-18)
    whole = pmfg.solve(problem)
    assert set(whole._phases) == {0, 1, 2} and whole.outcome == pmfg.Outcome.ROUND_OFF
    assert_identical(solve_in_pieces(problem, tmp_path, range(1, whole.iterations)), whole)


def test_cuts_inside_newtons_linear_solves(tmp_path):
    problem, seen, stops = lopsided(**FEATURES["newton"]), [], []
    while not stops or stops[-1].outcome == pmfg.Outcome.STOPPED:
        polls, before = itertools.count(), len(seen)
        # Once this run has made a step, the second question after it is asked within the next.
        stops.append(
            pmfg.solve(
                problem,
                output=tmp_path,
                progress=seen.append,
                stop=lambda p=polls, n=before: len(seen) > n and next(p) >= 2,
            )
        )
    assert len(stops) > 10
    assert_identical(stops[-1], pmfg.solve(problem))


@pytest.mark.parametrize("method", ["auto", "pdhg"])
def test_a_new_limit_or_tolerance_continues(method, tmp_path):
    assert not pmfg.solve(lopsided(method=method, max_iterations=6), output=tmp_path).converged
    loose = pmfg.solve(lopsided(method=method, tolerance=1e-5), output=tmp_path)
    assert_identical(loose, pmfg.solve(lopsided(method=method, tolerance=1e-5)))
    tight = pmfg.solve(lopsided(method=method, tolerance=1e-10), output=tmp_path)
    assert tight.converged and residual(tight) < 1e-8
    np.testing.assert_array_equal(tight.residuals[: loose.iterations], loose.residuals)
    assert tight.residuals[loose.iterations, 0] < 1e-3
    # The first solution was replaced while this reader held it open.
    assert_identical(loose, pmfg.solve(lopsided(method=method, tolerance=1e-5)))


def stop_at(problem, output, iteration, **options):
    seen = []
    return pmfg.solve(
        problem,
        output=output,
        progress=seen.append,
        stop=lambda: bool(seen) and seen[-1].iteration >= iteration,
        **options,
    )


def test_a_guess_at_the_disks_speed_does_not_use_up_the_wall_time(tmp_path, monkeypatch):
    monkeypatch.setattr("pmfg.runtime.supervisor._SLOW_DISK", 1e-6)
    assert pmfg.solve(lopsided(), output=tmp_path, wall_time=3600).converged


def test_a_changed_problem_is_refused_by_its_keys(tmp_path):
    stop_at(lopsided(), tmp_path, 3)
    before = contents(tmp_path)
    with pytest.raises(pmfg.InputError, match=r"differs in grid\.steps, game\.viscosity\..*--overwrite"):
        pmfg.solve(lopsided(viscosity=0.2, steps=5), output=tmp_path)
    assert contents(tmp_path) == before
    respelt = lopsided(running_cost=".3 * rho+0.20*sin(2*pi*(x-t))")
    assert stop_at(respelt, tmp_path, 0, overwrite=True).iterations == 4
    assert stop_at(lopsided(viscosity=0.2), tmp_path, 0, overwrite=True).iterations == 1
    assert [path.name for path in tmp_path.glob("*.h5")] == ["checkpoint.h5"]


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    """A directory with checkpoints at iterations 4 and 5."""
    directory = tmp_path_factory.mktemp("interrupted")
    stop_at(lopsided([5, 3], steps=2), directory, 5, checkpoint_every=0)
    return directory


def test_no_damage_to_the_newest_checkpoint_reaches_the_answer(interrupted, tmp_path, caplog):
    problem, sound = lopsided([5, 3], steps=2), (interrupted / "checkpoint.h5").read_bytes()
    whole, rng = pmfg.solve(problem), np.random.default_rng(0)
    flips = [sound[:i] + bytes([sound[i] ^ 1 << rng.integers(8)]) + sound[i + 1 :] for i in rng.choice(len(sound), 120)]
    for index, damaged in enumerate([b"", sound[:100], sound[:-8], *flips]):
        directory = shutil.copytree(interrupted, tmp_path / str(index))
        (directory / "checkpoint.h5").write_bytes(damaged)
        caplog.clear()
        assert_identical(pmfg.solve(problem, output=directory), whole)
        with h5py.File(directory / "solution.h5") as file:  # A flip in padding harms nothing.
            assert file.attrs["resumed_at"] == (4 if "passed over" in caplog.text else 5)
        assert index > 2 or "passed over" in caplog.text


def flip_in(path, dataset):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_offset()
    raw = bytearray(path.read_bytes())
    raw[offset] ^= 1
    path.write_bytes(raw)


def test_a_damaged_checkpoint_never_displaces_the_good_one(interrupted, tmp_path, caplog):
    directory = shutil.copytree(interrupted, tmp_path / "out")
    flip_in(directory / "checkpoint.h5", "z")
    stop_at(lopsided([5, 3], steps=2), directory, 6)
    assert "fails its checksum" in caplog.text
    assert (directory / "checkpoint-previous.h5").read_bytes() == (interrupted / "checkpoint-previous.h5").read_bytes()


def test_with_no_sound_checkpoint_nothing_is_thrown_away(interrupted, tmp_path):
    directory = shutil.copytree(interrupted, tmp_path / "out")
    for path in directory.glob("checkpoint*"):
        flip_in(path, "phi")
    before = contents(directory)
    with pytest.raises(pmfg.InputError, match=r"checksum.*--overwrite"):
        pmfg.solve(lopsided([5, 3], steps=2), output=directory)
    assert contents(directory) == before
    problem = lopsided([5, 3], steps=2)
    assert_identical(pmfg.solve(problem, output=directory, overwrite=True), pmfg.solve(problem))


def test_a_later_format_is_refused(interrupted, tmp_path):
    directory = shutil.copytree(interrupted, tmp_path / "out")
    with h5py.File(directory / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(pmfg.InputError, match="Upgrade"):
        pmfg.solve(lopsided([5, 3], steps=2), output=directory)


@pytest.mark.parametrize("keys", [{"method": "pdhg"}, {"viscosity": 0.1}, {"viscosity": 0.002}], ids=str)
def test_a_warm_start_saves_iterations(keys, tmp_path):
    pmfg.solve(lopsided([30, 20], **keys, epsilon=0.101), output=tmp_path / "near")
    pmfg.solve(lopsided([17, 13], **keys, steps=5), output=tmp_path / "coarse")
    problem = lopsided([30, 20], **keys, tolerance=1e-6)
    cold, near, coarse = (
        pmfg.solve(problem, start_from=source) for source in (None, tmp_path / "near", tmp_path / "coarse")
    )
    assert near.iterations < cold.iterations
    for warm in (near, coarse):
        assert warm.converged
        np.testing.assert_allclose(warm.rho, cold.rho, atol=1e-5)


def test_a_run_resumes_after_replacing_the_solution_it_started_from(tmp_path):
    pmfg.solve(lopsided(viscosity=0.1), output=tmp_path)
    stop_at(lopsided(), tmp_path, 2, start_from=tmp_path, overwrite=True)
    assert pmfg.solve(lopsided(), output=tmp_path, start_from=tmp_path, overwrite=True).converged


def test_a_warm_start_needs_a_solution_of_the_same_dimension(interrupted, tmp_path):
    pmfg.solve(lopsided([9]), output=tmp_path)
    for source, message in [
        (tmp_path, "as many axes"),
        (interrupted, "not finished"),
        (interrupted / "checkpoint.h5", "is a checkpoint"),
    ]:
        with pytest.raises(pmfg.InputError, match=message):
            pmfg.solve(lopsided(), start_from=source)
