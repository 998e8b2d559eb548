"""Join a running Ray cluster as a driver."""

import contextlib
import ipaddress
import logging
import os
import socket
import warnings
from collections.abc import Iterator
from urllib.parse import urlsplit

from volsim.engine.embedded import QUIET, environment, ray_is_connected, staying_on_loopback
from volsim.engine.pool import describe
from volsim.errors import InputError, worded

TOKEN_ADVICE = "Set RAY_AUTH_TOKEN to the cluster's token, or put it in ~/.ray/auth_token"


def _is_loopback(address: str) -> bool:
    """Whether a cluster's address is loopback. Refuses at once one that Ray would keep retrying."""
    try:
        parts = urlsplit(f"//{address}")
        if "://" in address or not (parts.hostname and parts.port):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{worded('run --address', 'address')} takes auto, or the head's HOST:PORT (usually "
            "port 6379). For an http:// address use volsim submit"
        ) from None
    try:
        with socket.create_connection((parts.hostname, parts.port), timeout=5) as connection:
            return ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except OSError as error:
        problem = f"no Ray cluster answers at {address}: {error.strerror or error}"
        raise InputError(problem) from None


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Silence standard error, where Ray's C++ logs at any level until it has connected."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


@contextlib.contextmanager
def attached_ray(address: str) -> Iterator[None]:
    if ray_is_connected():
        if address != "auto":
            raise InputError("this program is already connected to Ray. Leave out the address")
        yield
        return
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    local = address != "auto" and _is_loopback(address)
    with environment(QUIET), staying_on_loopback() if local else contextlib.nullcontext():
        import ray

        try:
            try:
                with warnings.catch_warnings(action="ignore"), _muted():
                    ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
            except ray.exceptions.AuthenticationError:
                problem = f"the cluster at {address} refused the token. {TOKEN_ADVICE}"
                raise InputError(problem) from None
            except Exception as error:
                raise InputError(
                    f"cannot join the Ray cluster at {address} ({describe(error)}). "
                    f"{worded('run --address', 'address')} works on one of its nodes; from "
                    "elsewhere use volsim submit"
                ) from None
            yield
        finally:
            ray.shutdown()
