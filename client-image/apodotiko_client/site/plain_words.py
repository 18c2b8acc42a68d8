"""A study as its site's administrator reads it.

The coordinator wrote much of it. Each such piece is shown whole, in quotes, with nothing that a terminal would act on,
and no line of it can begin where a label does.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from apodotiko_client.site.approvals import Asked
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.proposal import Proposal

_WIDTH, _LABEL_WIDTH = 100, 15
_SUMS = {
    "regression": (
        "sums over the rows of the products of each two columns, and how many rows lack each column",
        "The site declines if under {least} persons have an outcome or a category, or differ in a number, or if it "
        "has under three rows for each term.",
    ),
    "noisy-regression": ("sums of gradients and of the products of each two columns", "They have noise."),
    "boosted-trees": (
        "counts of the rows in narrow ranges of each column, and sums of their errors by range and by branch of a tree",
        "These are tallies. A range may hold one person, whose values and outcome can then be told; masks hide at "
        "which site that person is. The site declines if a label has under {least} persons.",
    ),
    "description": (
        "by group: counts, means and gaps of each column, and how many values and times lie in narrow ranges",
        "Values first become the means of runs of {least} persons. A column with a smaller count, other than of gaps, "
        "is withheld.",
    ),
}
"""For each exact algorithm: what leaves, and the rule that holds without a mask."""


def study_text(asked: Asked, approved: Iterable[Asked], policy: Policy, revoked_at: str = "") -> str:
    approved, parts = list(approved), _parts(asked.proposal, policy)
    state = f"was approved at {asked.time}" if asked in approved else f"waits, and was last asked for at {asked.time}"
    if revoked_at and asked not in approved:
        state = f"was revoked at {revoked_at}, and is still asked for"
    opening = {"Asked by": [quoted(asked.caller)]}
    if asked not in approved and (same := [it for it in approved if it.proposal.run_id == asked.proposal.run_id]):
        before = _parts(same[-1].proposal, policy)
        changed = ", ".join(label.lower() for label in parts if parts[label] != before[label]) or "other sites"
        opening["Changed"] = [f"{changed}, since you approved this training as {same[-1].id}"]
    lines = [f"Study {asked.id} {state}"]
    for label, texts in (opening | parts).items():
        for number, text in enumerate(texts):
            first = f"  {label}:" * (number == 0)
            indents = {"initial_indent": first.ljust(_LABEL_WIDTH), "subsequent_indent": " " * (_LABEL_WIDTH + 2)}
            lines += textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, **indents).wrap(text)  # type: ignore[arg-type]
    return "\n".join(lines)


def quoted(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return "".join(it if it.isprintable() else json.dumps(it)[1:-1].replace("\x7f", "\\u007f") for it in text)


def _parts(proposal: Proposal, policy: Policy) -> dict[str, list[str]]:
    return {
        "Training": [f"{quoted(proposal.study.name)}, as the run {quoted(proposal.run_id)}"],
        "Task": [f"{quoted(proposal.task)}, on the data in {proposal.data_dir}"],
        "Options": [f"{quoted(name)}: {quoted(it)}" for name, it in sorted(proposal.options.items())] or ["none"],
        "Columns": list(_columns(proposal)),
        "Rounds": [f"up to {proposal.study.most_rounds:,}"],
        "Algorithm": list(_algorithm(proposal, policy)),
        "Other sites": [_other_sites(proposal)],
        "Will leave": list(_what_leaves(proposal, policy)),
        "Masks": list(_masks(proposal)),
    }


def _columns(proposal: Proposal) -> Iterator[str]:
    if proposal.columns is None:
        yield "the policy lists none, so the task reads what its code reads"
        return
    yield ", ".join(map(quoted, proposal.columns)) or "none"
    if proposal.algorithm in _SUMS and proposal.options.get("predictors"):
        yield "of these, it uses only those that its options name"
    if proposal.person:
        yield f"{quoted(proposal.person)} only tells whose rows they are"


def _algorithm(proposal: Proposal, policy: Policy) -> Iterator[str]:
    study = proposal.study
    if proposal.algorithm in _SUMS:
        yield f"{quoted(proposal.algorithm)}: in each round this site sums over its rows, and the sums of all are added"
        yield from [f"privacy: {_settings(proposal.privacy.manifest())}"] if proposal.privacy else ()
        return
    strategy = _settings(study.strategy.model_dump(exclude_defaults=True, exclude={"name"}))
    yield f"{quoted(proposal.algorithm)}, under the strategy {quoted(study.strategy.name)}" + (
        strategy and f": {strategy}"
    )
    yield f"each fit here: {_settings(proposal.local.manifest())}, seed {proposal.seed}"
    if study.varies_fits:
        yield f"the strategy may set each fit's samples, proximal term and epochs, up to {policy.most_epochs} epochs"
    elif study.proximal_mu:
        yield f"each fit has a proximal term of {study.proximal_mu:g}"
    for what, part in (("the server's step", study.server_step), ("a robust fold", study.robustness)):
        if part:
            yield f"{what}: {_settings(part.manifest())}"
    if proposal.privacy:
        yield f"privacy: {_settings(proposal.privacy.manifest())}"


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {quoted(it)}" for name, it in values.items())


def _other_sites(proposal: Proposal) -> str:
    study = proposal.study
    named = ", ".join(quoted(it) for it in study.clients if it != proposal.site)
    unnamed = study.client_count - len(study.clients)
    return (named or "none") + f" and {unnamed:,} more" * (unnamed > 0) + f"; this site is {quoted(proposal.site)}"


def _what_leaves(proposal: Proposal, policy: Policy) -> Iterator[str]:
    study, privacy = proposal.study, proposal.privacy
    if privacy and privacy.epsilon:
        yield "- gradients, counts of values, common categories' names, losses and right answers, all with noise"
        yield f"Nothing is exact. The budget pays for it, with an epsilon of up to {privacy.epsilon:g} for each person."
        return
    if privacy and privacy.noise == "client":
        yield "- the model's updates, with noise. The budget pays for these, and they need no approval"
    elif proposal.algorithm in _SUMS:
        yield from _sums_that_leave(proposal, policy)
    else:
        masked = "under a mask" if proposal.masks else "exact. Whoever chooses the model can rebuild rows from them"
        yield f"- the model's updates, {masked}"
        if proposal.masks:
            yield "- under the same mask, each fit's number of samples, its loss, and whether it failed"
        else:
            yield "- for each fit, the number of samples, the duration and the loss"
    if study.control_variates:
        yield "- each fit's mean gradient, exact, as a control variate"
    yield "- a summary of the data, if the task asks for one: for a table, counts, means, categories and histograms"
    whose = "on held-out rows, or on all if none are" if proposal.algorithm in _SUMS else "on held-out samples"
    held_out = f"each model's loss and metrics {whose}, with their count and the tallies behind them"
    yield f"- under a mask, {held_out}" if proposal.masks else f"- {held_out}"
    if study.may_compare and not proposal.masks and proposal.algorithm not in _SUMS:
        yield "- the metrics of a model that this site trains alone"
    yield f"No figure leaves with fewer than {policy.least_count} persons behind it, except for a count in a tally."
    if not proposal.masks:
        yield "If fewer held-out persons have one of a table's labels, its tallies and its metrics by label stay here."
        yield "The loss and the accuracy still leave, and for a model that gives one answer they tell that count."


def _sums_that_leave(proposal: Proposal, policy: Policy) -> Iterator[str]:
    what, rule = _SUMS[proposal.algorithm]
    yield f"- {'under a mask' if proposal.masks else 'exact'}, {what}; the number of rows, and their checksum"
    if shows_own := proposal.masks and proposal.options.get("siteEffects"):
        yield "  With a term for each site, the total shows this site's own count and sum of each column."
    if shows_own or not proposal.masks:
        yield f"  {rule.format(least=policy.least_count)}"
    if proposal.options.get("leaveOneSiteOut"):
        yield "- how well a model that was fitted without this site does on all of its rows"


def _masks(proposal: Proposal) -> Iterator[str]:
    if not (masks := proposal.masks):
        yield "none: the coordinator sees this site's own updates"
        return
    yield f"the coordinator sees updates and held-out figures only in sums of at least {masks.min_clients} sites"
    yield "it chooses the model, and can subtract the sums of two groups if there are more sites than that"
    yield "the summary of the data has no mask, and is this site's own"
    where = f"at {quoted(proposal.study.helper_url)}" if proposal.study.helper_url else "that the coordinator runs"
    yield f"the helper {where} has the key {quoted(masks.helper_key)}; check it with the helper's own party"
    yield f"the grid is made for {masks.max_weight:,} samples and changes of {masks.max_change:g}"
