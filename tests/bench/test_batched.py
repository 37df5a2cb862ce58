"""The peers of many fits solve the same problems as we do."""

import pytest

from ftls_gpu._bench import batched, checks


def test_every_contest_is_checked_and_timed():
    figures = list(checks.ALL["batched"](1000, 1))
    assert sum(figure.unit == "x" and figure.value > 0 for figure in figures) >= 7


@pytest.mark.emulated
def test_the_peers_on_a_gpu_agree(machine):
    contests = list(batched.contests(300, on_gpu=True))
    assert [len(contest.peers) for contest in contests] == [2] * 5
    for contest in contests:
        contest.check()


def test_a_wrong_answer_is_not_timed():
    contest = next(batched.contests(100))
    with pytest.raises(ArithmeticError, match="is not ours"):
        contest._replace(ours=lambda: 1.001 * contest.ours()).check()


def test_outliers_and_gradients_are_checked_and_timed():
    pytest.importorskip("torch")
    figures = [*checks.ALL["outliers"](3000, 1), *checks.ALL["gradients"](3000, 1)]
    assert sum("speed over" in figure.name for figure in figures) >= 5
    assert all(figure.value > 0 for figure in figures)
