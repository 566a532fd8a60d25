"""Runs each argument as a cell of a real Jupyter kernel, and prints what the cell shows.

A cell that prints "interrupt me" is interrupted, as by the notebook's stop button.
"""

import sys

from jupyter_client.manager import KernelManager

manager = KernelManager(transport="ipc", ip="kernel")
manager.start_kernel()
client = manager.client()


def show(message):
    content = message["content"]
    if message["msg_type"] == "stream" and content["name"] == "stdout":
        print(content["text"], end="")
        if "interrupt me" in content["text"]:
            manager.interrupt_kernel()
    elif message["msg_type"] == "stream":
        print(content["text"], end="", file=sys.stderr)
    elif message["msg_type"] == "execute_result":
        print(content["data"]["text/plain"])
    elif message["msg_type"] == "error":
        print(content["ename"])


try:
    client.start_channels()
    client.wait_for_ready(timeout=120)
    for cell in sys.argv[1:]:
        client.execute_interactive(cell, output_hook=show, stop_on_error=False, timeout=120)
finally:
    client.stop_channels()
    manager.shutdown_kernel(now=True)
