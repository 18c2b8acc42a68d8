"""Where a function runs. Each runtime is a module, and `registry` is the one place that lists them."""
