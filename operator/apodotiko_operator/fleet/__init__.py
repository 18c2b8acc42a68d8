"""Which clients a training has, and whether its namespace and its run allow them."""
