"""The evaluator's merge under secure aggregation: the helper unmasks one group, whose sums join the earlier ones."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, get_args
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np
import torch
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.actions.action import Product
from apodotiko.actions.merge import MASKED_PREFIX, TALLIES_PREFIX, Absence, MergeResult
from apodotiko.errors import ApodotikoError, presentable
from apodotiko.reductions.files import fetched
from apodotiko.reductions.interface import Contributions, Part, SpoiledError
from apodotiko.reductions.tallies import MergedTallies
from apodotiko.secure import figures
from apodotiko.secure.helper.own import open_own_helper
from apodotiko.secure.masked import HelperAwayError, Masking
from apodotiko.secure.reduction import Masked
from apodotiko.transport.tensors import MEANS_PREFIX, Header
from apodotiko.transport.transfer import Transfer
from apodotiko_client.evaluation.measuring import computed_from, summable_tallies
from apodotiko_client.evaluation.named_values import finite_part
from apodotiko_client.model.weights import arrays_of
from apodotiko_client.warm.running_job import RunningJob

_MOST_BYTES = 6 * limits.TALLY_BYTES
_SPOILED = (
    "a site of the group has failed or has too few held-out samples, or the settings changed; see the sites' logs"
)
_SAMPLES = "masked/samples"


def merge_masked(job: RunningJob, masking: Masking) -> Product[MergeResult]:
    layout = summable_tallies(job.task).header
    try:
        group, left_out = _unmasked(job, masking, layout)
    except HelperAwayError as error:
        return Product(MergeResult(helper_away=presentable(str(error))))
    earlier = fetched(
        [it for it in job.inputs if it.startswith(TALLIES_PREFIX)], TALLIES_PREFIX, job.fetch, _MOST_BYTES
    )
    states = MergedTallies().reduce(earlier)
    earlier.require_all()
    states |= {key: states.get(key, 0) + value for key, value in group.items()}
    result = _result_of(job, states, layout) if states else MergeResult()
    tallies = arrays_of({key: torch.from_numpy(value) for key, value in states.items()})
    return Product(result.model_copy(update={"left_out": left_out}), {"tallies": tallies})


def _result_of(job: RunningJob, states: dict[str, NDArray[Any]], layout: Header) -> MergeResult:
    """A state `FLAW/NAME` says that some group had no sum of that metric or tally."""
    absent: dict[str, Absence] = {}
    for flaw, _, name in (key.partition("/") for key in states):
        if flaw in get_args(figures.Flaw):
            absent[name] = flaw  # type: ignore[assignment]
    usable = {key: torch.from_numpy(it) for key, it in states.items() if key not in absent}
    usable |= {MEANS_PREFIX + name: torch.tensor([[np.inf, 1]]) for name in absent}
    means, merged, tallies = computed_from(job.task, usable)
    absent = {name: why for name, why in absent.items() if name not in {it.name for it in layout.slots}}
    metrics = {name: it for name, it in finite_part(means | merged).items() if name not in absent}
    absent |= {name: "undefined" for name in merged if name not in metrics and name not in absent}
    absent |= {name[:63]: "noSum" for name in tallies.unshared}
    listed = dict(list(absent.items())[: limits.METRICS])
    return MergeResult(metrics=metrics, samples=int(states[_SAMPLES].item()), absent=listed, curves=tallies.curves())


def _unmasked(job: RunningJob, masking: Masking, layout: Header) -> tuple[dict[str, NDArray[Any]], dict[int, str]]:
    """The group's sums as tallies, and why members do not count. A refusal spends nothing, so the rest is tried."""
    (members,), left_out = masking.groups, dict[int, str]()
    url = urlsplit(masking.helper_url or "")
    is_own = url.scheme == "file" and job.warm.is_pooled
    reduction = Masked(figures.REDUCTION, masking, open_own_helper(Path(url2pathname(url.path)))[1] if is_own else None)
    with ExitStack() as stack:
        paths = {it.id: stack.enter_context(job.fetch(f"{MASKED_PREFIX}{it.id}", _MOST_BYTES)) for it in members}
        while len(ids := [id for id in paths if id not in left_out]) >= masking.terms.min_clients:
            parts = [Part(id, paths[id].absolute().as_uri()) for id in ids]
            files = Contributions(
                parts, lambda url: closing(Transfer(files=True).open(url)), figures.header_for(layout)
            )
            try:
                (total,) = reduction.reduce(files).tensors().values()
                sums = figures.decoded(total, layout, masking.terms.min_clients)
                return _as_tallies(sums, layout, files.groups[0].samples), left_out
            except SpoiledError:
                left_out |= dict.fromkeys(ids, _SPOILED)
                break
            except HelperAwayError:
                raise
            except ApodotikoError:
                if not files.rejected:
                    raise
                left_out |= {id: presentable(why) for id, why in files.rejected.items()}
    return {}, {id: left_out.get(id, "too few of its group were left") for id in paths}


def _as_tallies(sums: figures.Sums, layout: Header, samples: int) -> dict[str, NDArray[Any]]:
    flaws = sums.flaws | {slot.name: "unusable" for slot in layout.slots if slot.name not in sums.tallies}
    means = {MEANS_PREFIX + name: np.array([pair]) for name, pair in sums.means.items()}
    flags = {f"{flaw}/{name}": np.array([1]) for name, flaw in flaws.items()}
    return sums.tallies | means | flags | {_SAMPLES: np.array([samples])}
