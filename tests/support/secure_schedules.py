"""The seeded schedules under secure aggregation, with the real helper. It crashes, is away, and forgets a client."""

import asyncio
import random
from contextlib import ExitStack, contextmanager

from apodotiko.algorithms.plan import FoldOutcome, FoldPlan
from apodotiko.engine.records import RoundRecord
from apodotiko.secure import masked as wire
from apodotiko.secure.helper.server import open_helper
from apodotiko.secure.reduction import settled_group
from apodotiko.secure.seeds import new_seed, public_text
from tests.support.masks import asking, key_of, write_roster
from tests.support.model_cluster import ModelCluster, output_of
from tests.support.schedules import Schedule

CLIENTS = [f"t-c-{at}" for at in range(5)]
_SHAPE = wire.Shape(0, 1, "model")


class SecureCluster(ModelCluster):
    helper_is_back_at = 0.0

    def start_helper(self, folder, faults):
        """`faults` is how often a call of the helper meets each kind."""
        self._folder, self._faults, self._tickets, self.answered, self.met = folder, faults, {}, [], set()
        self._restart()

    def _restart(self):
        self.helper = open_helper(self._folder, write_roster(self._folder / "roster.txt", CLIENTS))

    def _meets(self, fault):
        if is_met := self._chance.random() < self._faults:
            self.met.add(fault)
        return is_met

    def _perform(self, pod, name, request, future):
        out, was_stored = output_of(request), output_of(request) in self.objects
        super()._perform(pod, name, request, future)
        if request["action"]["name"] == "fit" and out in self.objects and not was_stored:
            key, terms, round = (
                key_of(request["client"]["name"]),
                wire.Terms(**request["masking"]),
                request["model_round"],
            )
            binding = wire.binding(
                wire.MaskedWork(request["run_id"], name, round, str(round)), terms, _SHAPE, public_text(key)
            )
            self._tickets[out] = public_text(key), *new_seed(terms.helper_key, binding, key)[1:]

    @contextmanager
    def _unmask(self, group):
        now = asyncio.get_running_loop().time()
        if self._meets("outage"):
            self.helper_is_back_at = now + self._chance.choice([1, 20, 300])
        if now < self.helper_is_back_at:
            raise wire.HelperAwayError("the helper cannot be reached")
        listed = self._chance.sample(CLIENTS, 4) if self._meets("roster") else CLIENTS
        write_roster(self._folder / "roster.txt", listed)
        with asking(lambda: self.helper)(group) as masks:
            self.answered.append(frozenset(int(it.attempt.rpartition("-")[2]) for it in group.tickets))
            if self._meets("crash"):  # Between the spending and the answer.
                self._restart()
                raise wire.HelperAwayError("the helper's answer broke off")
            yield masks

    def _fold(self, plan):
        masking, urls = FoldPlan.from_json(plan).masking, {it["id"]: it["url"] for it in plan["parts"]}
        if not self.objects.keys() >= {plan["model_url"], *urls.values()}:
            return False
        summed, rejected = set(), {}
        try:
            for members in masking.groups:
                tickets = [wire.Ticket(it.attempt, it.model_round, *self._tickets[urls[it.id]]) for it in members]
                group = wire.Unmasking(masking.training, masking.terms, _SHAPE, str(members[0].model_round), tickets)
                assert len({it.model_round for it in members}) == 1, "a group mixes models"
                with ExitStack() as stack:
                    settled = settled_group(
                        group, [it.id for it in members], self._unmask, stack, rejected, masking.terms.min_clients
                    )
                summed.update(settled[0] if settled else [])
        except wire.HelperAwayError as error:
            self.objects.setdefault(plan["outcome_out_url"], FoldOutcome({}, str(error), True).encode())
            return False
        parts, is_new = [it for it in plan["parts"] if it["id"] in summed], plan["outcome_out_url"] not in self.objects
        if parts and not super()._fold(plan | {"parts": parts}):
            return False
        if is_new:
            deferred = [id for id in urls if id not in summed and id not in rejected]
            self.objects[plan["outcome_out_url"]] = FoldOutcome(rejected, deferred=deferred).encode()
        return True


class SecureSchedule(Schedule):
    cluster_type = SecureCluster

    def __init__(self, seed, folder, faults=0.1, **options):
        super().__init__(seed, **{"clients": len(CLIENTS), "stop": {"maxRounds": 3}} | options)
        self.cluster.start_helper(folder, faults)
        self.helper = {"url": "http://helper.test", "publicKey": self.cluster.helper.public_key}
        self._spec.setdefault("secureAggregation", {"minClients": 3, "helper": self.helper})

    def _check(self):
        records, answered = super()._check(), set(self.cluster.answered)
        assert all(len(group) >= 3 for group in answered)
        assert sum(map(len, answered)) == len(frozenset().union(*answered)), "two answered groups overlap"
        for round in (it for it in records if isinstance(it, RoundRecord)):
            ids = {update.id for update in round.updates}
            assert ids == frozenset().union(*(group for group in answered if group & ids)), "a group was split"
        return records


def random_secure_schedule(seed, folder):
    chance = random.Random(f"crashes/{seed}")
    return SecureSchedule(seed, folder, crash_at=chance.sample(range(1, 150), chance.randint(0, 6)))
