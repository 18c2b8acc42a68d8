"""What sites are told of a training as a whole."""

import hashlib
from collections.abc import Iterable

from apodotiko.actions.study import NAMED_CLIENTS, Study
from apodotiko.engine.strategy import Strategy
from apodotiko.plugins import strategy_class
from apodotiko.resources.training import TrainingSpec


def study_of(name: str, spec: TrainingSpec, clients: Iterable[str], most_rounds: int) -> Study:
    names, strategy = sorted(clients), strategy_class(spec.strategy.name)()
    is_fedprox, secure = spec.strategy.name == "fedprox", spec.secure_aggregation
    return Study(
        name=name,
        clients=names[:NAMED_CLIENTS],
        client_count=len(names),
        clients_digest=hashlib.sha256("\n".join(names).encode()).hexdigest(),
        most_rounds=most_rounds,
        epochs=spec.local_training.epochs,
        strategy=spec.strategy,
        varies_fits=type(strategy).work is not Strategy.work and not is_fedprox,
        proximal_mu=spec.strategy.proximal_mu if is_fedprox else 0.0,
        control_variates=strategy.uses_control_variates,
        server_step=spec.server_step,
        robustness=spec.robustness,
        may_compare=spec.evaluation.compare_alone is not False and not (spec.privacy or secure),
        helper_url=secure.helper.url if secure and secure.helper else None,
    )
