"""Translates between the engine's commands and events, and the messages on the wire."""

import zlib
from collections.abc import Callable
from dataclasses import replace

from apodotiko.actions.action import Action, Links, Placement, Reply, Request
from apodotiko.actions.initialize import SHARD_PREFIX, Initialize
from apodotiko.actions.merge import Merge
from apodotiko.actions.study import Study
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.driver.journal import Journal
from apodotiko.driver.masking import masking_for, terms_of
from apodotiko.driver.plans import create_url, plan_of
from apodotiko.driver.studies import study_of
from apodotiko.engine.events import Answered, Refused
from apodotiko.engine.state import Fold, Invocation
from apodotiko.errors import presentable
from apodotiko.secure.masked import MaskedPart, Masking, Terms
from apodotiko.store.initial_model import InitialUrls


class Messages:
    """Every call signs fresh URLs."""

    def __init__(
        self,
        journal: Journal,
        initial_model_urls: Callable[[], InitialUrls],
        own_helper_key: str | None = None,
        own_helper_url: str | None = None,
    ) -> None:
        """`own_helper_url` is the folder of a laptop's own helper, which its evaluator opens."""
        self._journal, self._own_helper_key, self._own_helper_url = journal, own_helper_key, own_helper_url
        self._store, self._state, self._engine = journal.store, journal.state, journal.engine
        self._run_id, self._initial_model_urls = journal.checkpoint.run_id, initial_model_urls
        self._newest_study: tuple[object, object, Study] | None = None

    @property
    def may_block(self) -> bool:
        """Whether the first `request` or `plan` for an id may have to begin an upload in the store."""
        return self._store.takes_parts and self._state.preparing.sizes.has_large_objects

    def name(self, id: int) -> str:
        """Unique across trainings, which share clients."""
        writer = self._journal.checkpoint.writer_of(id)
        return f"{self._run_id}-{writer}-{id}" if writer else f"{self._run_id}-{id}"

    def request(self, invocation: Invocation, action: Action | None = None) -> Request:
        """`action` is for an invocation that the engine did not open."""
        spec, (index, count) = self._state.spec, invocation.partition
        action = action or self._engine.action_of(invocation)
        objects = self._engine.objects_of(action, invocation)
        reads = {name: self._store.read_url(key) for name, key in objects.reads.items()}
        writes = {name: create_url(self._store, invocation.id, *it) for name, it in objects.writes.items()}
        if isinstance(action, Initialize):
            reads |= self._initial_model_links()
            action = action if self._store.takes_parts else action.model_copy(update={"sizes": None})
        if isinstance(action, Merge) and action.masked:
            action = action.model_copy(update={"group": self._group(action.masked, invocation)})
        epochs = invocation.work.epochs or spec.local_training.epochs
        local = spec.local_training.unfilled() if self._journal.checkpoint.has_filled_defaults else spec.local_training
        return Request(
            action=action,
            run_id=self._run_id,
            task=spec.task.name,
            config=spec.task.config,
            seed=spec.seed,
            # torch keeps 32 bits of a seed.
            shuffle_seed=zlib.crc32(f"{spec.seed}/{index}/{invocation.round}/{invocation.earlier_fits}".encode()),
            client=Placement(name=invocation.client, index=index, count=count) if invocation.client else None,
            model_round=invocation.model.round if invocation.model else 0,
            local=local.model_copy(update={"epochs": epochs}),
            algorithm=self._state.preparing.traits.algorithm,
            privacy=spec.privacy,
            noise=invocation.noise,
            masking=self._terms(),
            study=self._study(),
            state_from=invocation.state_from,
            links=Links(reads=reads, writes=writes, ca=self._store.ca),
        )

    def plan(self, fold: Fold) -> FoldPlan:
        return plan_of(self._journal, fold, self._terms(), self.name)

    def _group(self, ids: list[int], merge: Invocation) -> Masking:
        terms, model = self._terms(), merge.model
        assert terms and model
        members = [MaskedPart(id, self.name(id), model.round) for id in ids]
        masking = masking_for(self._state.spec, terms, self._run_id, [members])
        return replace(masking, helper_url=self._own_helper_url or masking.helper_url)

    def _study(self) -> Study:
        """Made anew only when the training is configured, so that a request costs the same in a fleet of any size."""
        spec, clients, kept = self._state.spec, self._state.clients, self._newest_study
        rounds = self._state.most_rounds
        if kept is None or kept[0] is not spec or kept[1] is not clients or kept[2].most_rounds != rounds:
            kept = self._newest_study = spec, clients, study_of(self._journal.checkpoint.name, spec, clients, rounds)
        return kept[2]

    def _terms(self) -> Terms | None:
        is_wide = self._state.preparing.sizes.has_wide_masks
        return terms_of(self._state.spec, self._engine.rounds.strategy, self._own_helper_key, is_wide)

    def _initial_model_links(self) -> dict[str, str]:
        urls = self._initial_model_urls()
        whole = {name: url for name, url in (("model", urls.model), ("frozen", urls.frozen)) if url}
        return whole | {SHARD_PREFIX + name: url for name, url in urls.shards.items()}


def reply_event(id: int, reply: Reply) -> Answered | Refused:
    if reply.refusal:
        return Refused(id, reply.refusal, presentable(reply.message))
    if reply.result is None:
        return Refused(id, "error", "its report was rejected: it has no result")
    return Answered(id, reply.result, reply.cold, presentable(reply.device), list(map(presentable, reply.warnings)))
