from .._state import machine, thread


class Device:
    def __init__(self, device=None):
        self.id = thread.device if device is None else int(device)
        self._outer = []

    def __enter__(self):
        assert self.id < machine.devices
        self._outer.append(thread.device)
        thread.device = self.id
        return self

    def __exit__(self, *_):
        thread.device = self._outer.pop()

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    @property
    def attributes(self):
        return {"MultiProcessorCount": machine.processors, "MaxSharedMemoryPerBlockOptin": machine.shared_bytes}

    @property
    def mem_info(self):
        return machine.memory, machine.memory

    def synchronize(self):
        machine.waits += 1
