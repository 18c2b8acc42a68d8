"""Where a driver's invocations meet the sites' polls.

Nothing here is stored. After a restart the driver asks for its open invocations again, the sites say what they hold,
and equal ids find each other. A site may therefore hold work that nobody has asked for yet, and is left to it for a
while. All is kept by site, and a site's name comes only from its session, so it cannot touch another's invocations.
"""

import asyncio
import math
import secrets
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from apodotiko.actions.action import Reply
from apodotiko.engine.declines import ASK_AGAIN_SECONDS, awaits_approval, obstacle_in
from apodotiko.engine.state import Obstacle
from apodotiko.errors import presentable
from apodotiko.gateway.enrolment import NOT_ENROLLED, Roster, digest_of, enrolled_key, has_expired
from apodotiko.gateway.protocol import (
    MOST_HANDED_AT_ONCE,
    MOST_HELD,
    POLL_SECONDS,
    Orders,
    Poll,
    Proof,
    RefusedError,
    mismatch_of,
    timestamp,
)
from apodotiko.resources.site import SiteSpec, SiteStatus

# A connected site polls again at once, so this much silence between two polls means that it is gone.
SILENCE_SECONDS = 5.0
RETURN_SECONDS = 30.0
UNCLAIMED_SECONDS = 120.0
_RECHECK_SECONDS = 1.0
_STOP_SECONDS = 2.0
_NOT_ENROLLED = Obstacle("SiteNotEnrolled", "the site has no key and no valid invitation; invite it")
_INVITED = Obstacle("SiteNotEnrolled", "the site is invited, and has not joined yet")
_NOT_CONNECTED = Obstacle("SiteNotConnected", "the site is not connected")
_CLOSED = Obstacle("SiteClosed", "policy.hours: the site is outside its hours")

OnState = Callable[[Obstacle | None], None]
"""Told, again and again, what keeps the site from working; None while it works."""


@dataclass
class _Offer:
    body: Callable[[], dict[str, Any]]
    action: str
    declined: Obstacle | None = None
    """The site's no, if that is waited out. It is asked again meanwhile, and the driver hears nothing of that."""
    has_begun: bool = False
    """Whether the driver has been told so. Until then it does not leave, so a site that is away spends no privacy."""
    outcome: Reply | Exception | None = None
    sent_at: float = -math.inf


@dataclass
class _Site:
    public_key: str | None = None
    """The key that opened its session; None while it has no session."""
    token_digest: str = ""
    challenge_number: int = -1
    open_polls: int = 0
    heard_at: float | None = None
    connected_since: str | None = None
    last_seen: str | None = None
    is_open: bool = True
    release: str | None = None
    device: str | None = None
    last_refusal: str | None = None
    mismatch: str | None = None
    """Why its agent's release was last turned away."""
    offers: dict[str, _Offer] = field(default_factory=dict)
    holding: dict[str, float] = field(default_factory=dict)
    """What the site works on, each with the last time that a driver wanted it."""
    withdrawn: deque[str] = field(default_factory=lambda: deque(maxlen=2 * MOST_HELD))
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_connected(self) -> bool:
        if self.public_key is None or self.heard_at is None:
            return False
        return self.open_polls > 0 or time.monotonic() - self.heard_at < SILENCE_SECONDS

    def hear(self, was_connected: bool) -> None:
        self.heard_at, self.last_seen = time.monotonic(), timestamp(time.time())
        self.connected_since = self.connected_since if was_connected else self.last_seen

    def wake(self) -> None:
        """Only those who wait now."""
        self.changed.set()
        self.changed.clear()

    async def news(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.changed.wait()


class Exchange:
    def __init__(self, roster: Roster, poll_seconds: float = POLL_SECONDS) -> None:
        """Work that a site holds gets fresh URLs after `poll_seconds`, or at most twice that."""
        self._roster, self._poll_seconds = roster, min(poll_seconds, POLL_SECONDS)
        self._sites: dict[str, _Site] = defaultdict(_Site)
        self._sessions: dict[str, str] = {}
        self.listening_since = math.inf
        """Until the gateway listens, no site has had a chance to connect."""

    async def invoke(
        self, name: str, id: str, body: Callable[[], dict[str, Any]], on_state: OnState, spec: SiteSpec
    ) -> Reply:
        """Waits for a site that was here a moment ago, until the engine gives up. One that is off holds up nobody.

        The first model is built on the surveys that came, so a survey waits whatever keeps the site away.
        """
        site, offer = self._sites[name], _Offer(body, body()["action"]["name"])
        is_off = not site.is_connected and time.monotonic() - (site.heard_at or self.listening_since) > RETURN_SECONDS
        site.offers[id] = offer
        if id in site.withdrawn:
            site.withdrawn.remove(id)
        try:
            while offer.outcome is None:
                is_due = time.monotonic() - offer.sent_at > ASK_AGAIN_SECONDS
                if offer.has_begun and is_due and id in site.holding:
                    offer.declined = None  # A decline comes at once, so the site is at work.
                absence = self._obstacle(name, id)
                obstacle = absence or offer.declined
                if obstacle and offer.action == "survey" and not awaits_approval(obstacle):
                    limit = f"the survey waits for spec.site.surveyWaitSeconds ({spec.survey_wait_seconds})"
                    obstacle = Obstacle(obstacle.reason, f"{obstacle.message}; {limit}", spec.survey_wait_seconds)
                elif absence and (is_off or absence is not _NOT_CONNECTED):
                    return Reply(refusal="unreachable", message=absence.message)
                on_state(obstacle)
                if absence is None and is_due and not offer.has_begun:
                    offer.has_begun = True
                    site.wake()
                await site.news(_RECHECK_SECONDS)
        finally:
            if site.offers.get(id) is offer:
                del site.offers[id]
        if isinstance(offer.outcome, Exception):
            raise offer.outcome
        return offer.outcome

    async def cancel(self, name: str, id: str) -> None:
        """Waits a moment for the site to hear of it, since a laptop's gateway ends with its training."""
        site, give_up_at = self._sites[name], time.monotonic() + _STOP_SECONDS
        site.withdrawn.append(id)
        site.wake()
        while id in site.holding and site.is_connected and (left := give_up_at - time.monotonic()) > 0:
            await site.news(left)

    def status(self, name: str) -> SiteStatus:
        """Only what this process has seen. It stays the same while the site stays connected and idle."""
        site = self._sites.get(name) or _Site()
        return SiteStatus.model_construct(
            connected=site.is_connected,
            last_seen=site.connected_since if site.is_connected else site.last_seen,
            version=site.release,
            device=site.device,
            last_refusal=site.mismatch or site.last_refusal,
        )

    def forget(self, name: str) -> None:
        """A later site of the same name is another."""
        if site := self._sites.get(name):
            self._end_session(site)
            site.last_seen = site.release = site.device = site.last_refusal = site.mismatch = None

    def open_session(self, proof: Proof, challenge_number: int) -> str:
        """A site has one session, so a copy of its key cannot be used unnoticed beside it."""
        if enrolled_key(self._roster, proof.site) != proof.public_key:
            raise RefusedError(403, NOT_ENROLLED)
        site, token = self._sites[proof.site], secrets.token_urlsafe(32)
        if challenge_number <= site.challenge_number:
            raise RefusedError(401, "the challenge has been used")
        site.hear(site.is_connected)
        self._end_session(site)
        site.challenge_number, site.release, site.mismatch = challenge_number, proof.release, mismatch_of(proof)
        if site.mismatch:  # Only here is it known whose agent this is, so that its status can say so.
            raise RefusedError(426, site.mismatch)
        site.public_key, site.token_digest = proof.public_key, digest_of(token)
        self._sessions[site.token_digest] = proof.site
        return token

    def site_of(self, token: str) -> str | None:
        name = self._sessions.get(digest_of(token))
        return name if name and self._is_still_enrolled(name) else None

    async def end_revoked_sessions(self) -> None:
        """Every request checks the roster too. This tells a revoked site in the middle of its poll."""
        while True:
            await asyncio.sleep(_RECHECK_SECONDS)
            for name in list(self._sessions.values()):
                self._is_still_enrolled(name)

    async def poll(self, name: str, poll: Poll) -> Orders:
        site, now = self._sites[name], time.monotonic()
        session, answer_at = site.token_digest, now + self._poll_seconds
        site.hear(site.is_connected)
        # A quick decline can overtake the poll that says that the site holds its invocation.
        declined = {id for id, offer in site.offers.items() if offer.declined and not offer.has_begun}
        held = [id for id in poll.holding if id not in declined]
        site.holding = {id: now if id in site.offers else site.holding.get(id, now) for id in held}
        site.is_open = poll.is_open
        site.open_polls += 1
        site.wake()
        try:
            while site.token_digest == session and self._is_still_enrolled(name):
                orders = self._orders_for(site, renew=time.monotonic() >= answer_at)
                if orders.invocations or orders.stop or time.monotonic() >= answer_at:
                    return orders
                await site.news(answer_at - time.monotonic())
            raise RefusedError(401, "the session has ended")
        finally:
            site.open_polls -= 1
            site.hear(was_connected=True)

    def answer(self, name: str, id: str, reply: Reply) -> None:
        """An answer that no driver waits for is dropped. The site gives it again if one asks."""
        site = self._sites[name]
        site.holding.pop(id, None)
        if (offer := site.offers.get(id)) and offer.outcome is None:
            offer.outcome, site.device = reply, presentable(reply.device) or site.device
            if reply.refusal == "declined":
                site.last_refusal = presentable(reply.message)
            if obstacle := obstacle_in(reply, offer.action):
                offer.outcome, offer.has_begun, offer.declined = None, False, obstacle
                offer.sent_at = time.monotonic()
        site.wake()

    def _orders_for(self, site: _Site, renew: bool) -> Orders:
        now = time.monotonic()
        stop = [
            id
            for id, wanted_at in site.holding.items()
            if id in site.withdrawn or (id not in site.offers and now - wanted_at > UNCLAIMED_SECONDS)
        ]
        waiting = [(id, offer) for id, offer in site.offers.items() if offer.has_begun and offer.outcome is None]
        waiting.sort(key=lambda it: it[1].sent_at)
        room = MOST_HELD - len(site.holding) if site.is_open else 0
        due = [(id, offer) for id, offer in waiting if id not in site.holding][:room]
        if due or stop or renew:
            due += [(id, it) for id, it in waiting if id in site.holding and now - it.sent_at >= self._poll_seconds]
        invocations = {}
        for id, offer in due[:MOST_HANDED_AT_ONCE]:
            try:
                invocations[id], offer.sent_at = offer.body(), now
            except Exception as error:  # It is the driver's to handle, not the site's.
                offer.outcome = error
                site.wake()
        return Orders(invocations=invocations, stop=stop)

    def _obstacle(self, name: str, id: str) -> Obstacle | None:
        site, spec = self._sites[name], self._roster.find(name) or SiteSpec()
        if spec.public_key is None:
            return _INVITED if spec.invitation and not has_expired(spec.invitation) else _NOT_ENROLLED
        if site.mismatch:
            return Obstacle(_NOT_CONNECTED.reason, site.mismatch)
        if not site.is_connected:
            return _NOT_CONNECTED
        return None if site.is_open or id in site.holding else _CLOSED

    def _is_still_enrolled(self, name: str) -> bool:
        site = self._sites[name]
        if site.public_key and site.public_key != enrolled_key(self._roster, name):
            self._end_session(site)
        return site.public_key is not None

    def _end_session(self, site: _Site) -> None:
        self._sessions.pop(site.token_digest, None)
        site.public_key, site.token_digest, site.holding = None, "", {}
        site.wake()
