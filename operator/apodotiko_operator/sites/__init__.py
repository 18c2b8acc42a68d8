"""Sites on a cluster: the gateway that they dial, and their invitations."""
