"""How clients' results are combined."""
