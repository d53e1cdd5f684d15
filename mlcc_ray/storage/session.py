"""Which process is at work on a run, and since when: what a log or a checkpoint tells another terminal."""

import math
import os
import socket
import time
from typing import Any

Session = dict[str, Any]


def begin_session(nfev: int, max_time: float) -> Session:
    """``stop`` is to be set when the work ends."""
    now = time.time()
    deadline = now + max_time if max_time < math.inf else None
    place = {"host": socket.gethostname(), "pid": os.getpid()}
    return place | {"since": now, "nfev": nfev, "deadline": deadline, "stop": "running"}


def is_alive(session: Session) -> bool | None:
    """Whether that process is still at it. None if it is on another machine and has not said that it stopped."""
    if session["stop"] != "running":
        return False
    if session["host"] != socket.gethostname():
        return None
    import psutil

    try:
        process = psutil.Process(session["pid"])
        return process.create_time() <= session["since"] + 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
