from tests.cluster.conftest import namespaces, platform, space

__all__ = ["namespaces", "platform", "space"]
