"""Refuses a fleet that would lose what a run keeps by its clients' names: epsilon, states and control variates."""

from apodotiko.driver.journal import Journal
from apodotiko.resources.fleet import pooled_clients, selected_clients
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster.view import View
from apodotiko_operator.problems import BlockedError


def require_same_clients(
    journal: Journal, training: FederatedTraining, view: View, is_taken_over: bool = False
) -> None:
    """Clients may leave a training that runs, but a pool's newcomer takes the share of the data that one has left."""
    state, pooled = journal.state, pooled_clients(training, journal.checkpoint.name).keys()
    wanted = pooled | selected_clients(training, view.standing[training.metadata.namespace or ""].values()).keys()
    newcomers = pooled - state.clients.keys()
    spent = {name for name, count in state.releases.items() if count} - wanted
    if spent and (unspent := newcomers - state.releases.keys()):
        raise BlockedError(
            "RunDiffers",
            f"spec.clientPools: {min(unspent)} would take the place of {min(spent)} without the epsilon that it has "
            "spent; give the pools their earlier names and counts, or bring that client back",
        )
    has_controls = journal.engine.rounds.strategy.uses_control_variates
    keepers = {
        name
        for name, it in state.clients.items()
        if (state.preparing.traits.keeps_client_state and it.state_from) or (has_controls and it.control)
    }
    if (lost := keepers - wanted) and (newcomers or is_taken_over):
        raise BlockedError(
            "RunDiffers",
            f"spec.{'clientPools' if pooled else 'clientSelector'}: the run's client {min(lost)} is missing, and its "
            "state would be lost; give the pools their earlier names and counts, or restore its FLClient. To drop it, "
            "remove it once the training runs, and add others only after that",
        )
