# Loads playbook's module into this interpreter. Any Python can parse this, and report its version.
import os
import sys

module_fd, requests, answers, control = map(int, sys.argv[1:5])
source, cwd = sys.argv[5:7]
if sys.path[:1] == [""]:
    del sys.path[0]
kind = sys.implementation.name if hasattr(sys, "implementation") else "cpython"
if "t" in getattr(sys, "abiflags", ""):
    kind = "free-threaded " + kind
if kind != "cpython" or tuple(sys.version_info) < (3, 9):
    os.write(answers, (kind + " " + sys.version.split()[0] + "\n").encode())
    # Waits for the agent to hang up, which might otherwise see the exit before the answer.
    os.read(requests, 1)
    sys.exit()

from _frozen_importlib import ModuleSpec  # noqa: E402
from _frozen_importlib_external import ExtensionFileLoader  # noqa: E402

for descriptor in (module_fd, requests, answers):
    os.set_inheritable(descriptor, False)
path = "/proc/self/fd/" + str(module_fd)
loader = ExtensionFileLoader("_playbook", path)
module = loader.create_module(ModuleSpec("_playbook", loader, origin=path))
loader.exec_module(module)
os.write(answers, b"ready\n")
module.serve(requests, answers, sys.argv[7:], (control, source, cwd) if source else None)
