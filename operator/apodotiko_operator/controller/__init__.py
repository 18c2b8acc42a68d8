"""One FederatedTraining, from its creation to its end."""
