"""A throwaway Redis server for one benchmark."""

import re
from contextlib import ExitStack

from .process import free_port, output, scratch, serving


class Redis:
    def __init__(self, stack: ExitStack) -> None:
        self.port = free_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        command += ["--appendonly", "yes", "--appendfsync", "everysec"]
        # A small append-only file would be rewritten every few seconds, disturbing other cases.
        command += ["--auto-aof-rewrite-percentage", "0"]
        self.pid = stack.enter_context(serving(command, self.port, scratch(stack)))

    def used_bytes(self) -> int:
        """Without the buffers of clients and of the append-only file."""
        info = output(["redis-cli", "-p", str(self.port), "info", "memory"])
        sizes = {name: int(size) for name, size in re.findall(r"(?m)^(\w+):(\d+)$", info)}
        return sizes["used_memory"] - sizes["mem_clients_normal"] - sizes["mem_aof_buffer"]
