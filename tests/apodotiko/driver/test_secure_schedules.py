"""The operator's own driver under secure aggregation, with the faults of the helper among all others."""

import logging
import shutil
from itertools import count

import pytest

from tests.support.secure_schedules import SecureSchedule, random_secure_schedule


def stall(schedule):
    return next((it for it in schedule.status.get("conditions", []) if it["type"] == "Stalled"), {})


@pytest.mark.timeout(7200)
def test_seeded_schedules_with_a_helper(campaign, caplog, tmp_path):
    caplog.set_level(logging.ERROR, "apodotiko_operator")
    met = set()
    for seed in range(2_000 if campaign else 20):
        (folder := tmp_path / "helper").mkdir()
        schedule = random_secure_schedule(seed, folder)
        try:
            schedule.run()
        except AssertionError as error:
            raise AssertionError(f"schedule {seed}") from error
        met |= schedule.cluster.met
        shutil.rmtree(folder)
    assert met == {"outage", "crash", "roster"}


def test_a_long_outage_of_the_helper_shows_in_status_and_counts_against_nobody(tmp_path):
    schedule, reasons = SecureSchedule(1, tmp_path, faults=0, calm=True), set()
    schedule.cluster.helper_is_back_at = 900
    schedule.run(lambda: reasons.add(stall(schedule).get("reason")))
    assert "HelperUnavailable" in reasons and schedule.status["failures"] == 0 and schedule.status["seconds"] < 200


@pytest.mark.parametrize(
    ("helper", "reason"),
    [(None, "NoHelper"), ({"url": "http://other.test", "publicKey": "A" * 43 + "="}, "HostNotAllowed")],
)
def test_a_cluster_trains_nobody_without_an_allowed_helper(tmp_path, helper, reason):
    schedule, seconds = SecureSchedule(1, tmp_path, 0, calm=True, secureAggregation={"helper": helper}), count()

    def mend_it_late():
        if next(seconds) == 20:
            assert stall(schedule)["reason"] == reason and not schedule.cluster.objects
            body = schedule.cluster.resources["federatedtrainings", "t"]
            spec = body["spec"] | {"secureAggregation": {"helper": schedule.helper}}
            schedule.cluster.put(
                "federatedtrainings", body | {"spec": spec, "metadata": body["metadata"] | {"generation": 2}}
            )

    schedule.run(mend_it_late)
    assert next(seconds) > 20
