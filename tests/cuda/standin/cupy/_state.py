"""The pretended machine. Tests change its fields, and read its counters."""

import threading
from dataclasses import dataclass, field


@dataclass
class Machine:
    devices: int = 2
    processors: int = 1
    shared_bytes: int = 99 * 1024
    memory: int = 8 * 2**30
    #: Whether kernels are checked for races and bounds, which is slower.
    checked: bool = False
    #: A cuSOLVER routine that fails to converge.
    failing: str | None = None
    #: Whether failures go unreported, and leave a NaN: or in a Cholesky factor, what is left of the matrix.
    silent: bool = False

    card: str = "A100"

    waits: int = 0
    #: Kernels, array operations and uploads; and the bytes of all new arrays.
    operations: int = 0
    allocated: int = 0
    uploads: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    largest_allocation: int = 0
    launches: list = field(default_factory=list)

    def reset(self):
        self.__init__()


class _Thread(threading.local):
    device = 0
    linalg = "ignore"


machine, thread = Machine(), _Thread()
