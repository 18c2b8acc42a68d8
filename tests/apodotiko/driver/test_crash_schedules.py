"""The operator's own driver under crashes, outages, rivals, and events that are late, doubled or out of order."""

import asyncio
import itertools
import logging

import pytest

from apodotiko.driver.journal import Journal
from apodotiko.store import layout
from apodotiko_operator.fleet.clients import Fleet
from tests.support.schedules import Schedule, random_schedule


@pytest.mark.parametrize(
    "options", [{}, {"logs_fleet": True, "clients": 6, "clientsPerRound": 2}, {"logs_fleet": True, "migrates": True}]
)
def test_a_crash_before_and_after_every_write(options):
    undisturbed = Schedule(1, calm=True, **options)
    assert undisturbed.run() == Schedule(1, calm=True, **options).run()
    assert undisturbed.moments > 80
    assert any(key.startswith(layout.FLEET) for key in undisturbed.cluster.objects) == bool(options)
    for moment in range(1, undisturbed.moments + 1):
        crashing = Schedule(1, crash_at=[moment], calm=True, **options)
        crashing.run()
        assert len(crashing.operators) == 2


@pytest.mark.timeout(7200)
def test_seeded_schedules(campaign, caplog):
    caplog.set_level(logging.ERROR, "apodotiko_operator")
    # In 6001, a rival starts a pod after the end, and dies before it can tidy.
    for seed in range(10_000) if campaign else [*range(150), 6001]:
        try:
            random_schedule(seed).run()
        except AssertionError as error:
            raise AssertionError(f"schedule {seed}") from error


def test_the_simulation_finds_a_driver_that_deletes_before_it_commits(monkeypatch):
    commit = Journal.commit

    def hasty(journal):
        journal.store.delete([key for key in journal.store.keys("updates/") if key not in journal._live_keys()])
        journal.store.delete([key for key in journal.store.keys("folds/") if key not in journal._live_keys()])
        commit(journal)

    monkeypatch.setattr(Journal, "commit", hasty)
    with pytest.raises(AssertionError):
        for moment in range(1, 200):
            Schedule(1, crash_at=[moment], calm=True).run()


@pytest.mark.parametrize("start", range(2, 12))
def test_an_outage_longer_than_the_timeout_counts_against_no_client(start):
    schedule, seconds = (
        Schedule(start, calm=True, invocationTimeoutSeconds=30, stop={"maxRounds": 8}),
        itertools.count(),
    )

    def each_second():
        schedule.cluster.store_is_away = start <= next(seconds) < start + 300

    schedule.run(each_second)
    assert next(seconds) > 300
    assert schedule.status["failures"] == 0 and "no answer" not in schedule.status.get("lastFailure", "")


def test_an_unchanged_fleet_is_not_rebuilt(monkeypatch):
    refresh, times = Fleet.refresh, []
    monkeypatch.setattr(Fleet, "refresh", lambda *it: times.append(asyncio.get_running_loop().time()) or refresh(*it))
    schedule = Schedule(1, calm=True, cluster={"fit_seconds": 100})
    schedule.run()
    assert schedule.status["seconds"] > 200 and max(times) < 20
