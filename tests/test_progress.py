"""Forecasts, on a clock that the test moves."""

import logging
from types import SimpleNamespace

import pytest

from chaintag import progress
from chaintag.training import loop


@pytest.fixture
def clock(monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0)
    for module in (progress, loop):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    caplog.set_level(logging.INFO)
    return clock


def work(clock, name, units, seconds_each, done=0):
    with progress.stage(name, units, "unit", done) as stage:
        for _ in range(units - done):
            clock.now += seconds_each
            stage.advance(1)


def test_long_work_says_early_what_is_left_and_then_seldom(clock, caplog):
    work(clock, "Rowing", 120, 7, done=20)
    assert caplog.messages == [
        "Rowing: 20% done, and about 11 minutes to go",
        "Rowing: 56% done, and about 6 minutes to go",
        "Rowing: 92% done, and about a minute to go",
    ]


def test_a_wait_for_the_compiler_is_no_part_of_the_pace(clock, caplog):
    with progress.stage("Rowing", 3000, "unit") as stage:
        for seconds in [25, *[0.01] * 2999]:
            clock.now += seconds
            stage.advance(1)
    assert not caplog.messages


def test_short_work_and_inner_stages_say_nothing(clock, caplog):
    work(clock, "Short", 10, 7)
    with progress.stage("Outer", 1, "unit"):
        work(clock, "Inner", 100, 7)
    assert not caplog.messages


@pytest.mark.parametrize(("seconds", "wait"), [(0.1, 120), (10, 500)])
def test_checkpoints_that_are_slow_to_write_come_seldom(clock, seconds, wait):
    assert loop._when_to_repeat(lambda: setattr(clock, "now", seconds)) == pytest.approx(seconds + wait)
