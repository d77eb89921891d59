from tests.support.processes import owpf

__all__ = ["owpf"]
